//! The loan broker of Hohpe and Woolf, composed from [`blocks`].
//!
//! A request is enriched with the customer's credit score and then with the banks that deal with such
//! a score. Those banks are asked, and the lowest rate goes back. Three customers ask at once: one for
//! whom all three banks come into question, one with a single bank, and one with none.
//!
//! ```
//! use jcoupling_model::Limits;
//! use jcoupling_model::loan_broker::{self, Gathering};
//!
//! let broker = loan_broker::verify(Gathering::BanksAsked, Limits::default())?;
//! assert_eq!(broker.failures().count(), 0);
//! # Ok::<(), jcoupling_model::Error>(())
//! ```

use crate::verdict::Checker;
use crate::{Error, Limits, Net, Token, Verification, blocks};

/// How the aggregator knows that it has all quotes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Gathering {
    /// It is told how many banks were asked.
    BanksAsked,
    /// It waits for every bank. This deadlocks as soon as the rule base leaves one out.
    AllBanks,
}

/// Each customer, with a credit score.
const CUSTOMERS: [(&str, i64); 3] = [("sound", 800), ("fair", 550), ("poor", 300)];
/// Each bank, with the lowest score that it accepts, and its rate in hundredths of a per cent.
const BANKS: [(&str, i64, i64); 3] = [("bank 1", 500, 900), ("bank 2", 700, 450), ("bank 3", 600, 600)];

/// The net. A request becomes `(customer, score, banks)`, and an answer is
/// `(customer, (bank, rate))` or `none`.
pub fn net(gathering: Gathering) -> Net {
    let (bureau, rules) = (["to bureau", "from bureau"], ["to rules", "from rules"]);
    let mut net = Net::new("loan broker")
        .merge(blocks::enricher(
            "get credit score",
            ["loan request", "scored"],
            bureau,
            Token::clone,
            |customer: &Token, score: &Token| (customer, score).into(),
        ))
        .merge(blocks::replier("credit bureau", bureau, credit_score))
        .merge(blocks::enricher(
            "get banks",
            ["scored", "addressed"],
            rules,
            |request: &Token| request.at(1).clone(),
            |request: &Token, banks: &Token| (request.at(0), request.at(1), banks).into(),
        ))
        .merge(blocks::replier("rule base", rules, suitable_banks))
        .merge(ask_banks(gathering))
        .merge(blocks::translator("pick", "quotes", "best quote", best));
    for (bank, _, rate) in BANKS {
        let quote = move |request: &Token| (request, (bank, rate)).into();
        net = net.merge(blocks::translator(bank, bank, "quote", quote));
    }
    net.mark("loan request", CUSTOMERS.map(|customer| customer.0));
    net.ends_when(|m| m.count("best quote") == CUSTOMERS.len() as u64);
    net
}

/// Explores the net and checks that each customer gets one answer, and the right one.
///
/// # Errors
/// [`Error::Undecided`] at a limit.
pub fn verify(gathering: Gathering, limits: Limits) -> Result<Verification, Error> {
    let space = net(gathering).explore(limits)?;
    let mut check = Checker::new(&space);
    let right: [Token; 3] = [("sound", ("bank 2", 450)).into(), ("fair", ("bank 1", 900)).into(), "none".into()];
    check.always("each customer gets the best quote, once", move |m| {
        let answers = m.tokens("best quote").filter(|answer| right.contains(answer));
        answers.count() as u64 == m.count("best quote")
    });
    check.always("a bank sees only scores that it accepts", move |m| {
        let accepts = |lowest, request: &Token| request.at(1).int() >= Some(lowest);
        let mut banks = BANKS.iter();
        banks.all(|(bank, lowest, _)| m.tokens(bank).all(|request| accepts(*lowest, request)))
    });
    Ok(check.finish())
}

fn ask_banks(gathering: Gathering) -> Net {
    let banks = BANKS.map(|bank| bank.0);
    let recipients = move |request: &Token| {
        let is_listed = |index: &usize| request.at(2).items().contains(&banks[*index].into());
        (0..banks.len()).filter(is_listed).collect()
    };
    if gathering == Gathering::BanksAsked {
        let pipes = ["addressed", "quotes"];
        return blocks::scatter_gather("ask banks", pipes, &banks, "quote", recipients);
    }
    let request = |quote: &Token| quote.at(0).clone();
    let all = |quotes: &Token| quotes.items().len() == BANKS.len();
    blocks::recipient_list("ask banks", "addressed", &banks, recipients)
        .merge(blocks::aggregator("gather", "quote", "quotes", request, all))
}

fn credit_score(customer: &Token) -> Token {
    let known = CUSTOMERS.iter().find(|(name, _)| customer.is(name));
    known.map_or(0, |(_, score)| *score).into()
}

fn suitable_banks(score: &Token) -> Token {
    let suitable = BANKS.iter().filter(|bank| score.int() >= Some(bank.1));
    Token::list(suitable.map(|bank| bank.0))
}

fn best(quotes: &Token) -> Token {
    match quotes.items().iter().min_by_key(|quote| quote.at(1).at(1)) {
        Some(quote) => (quote.at(0).at(0), quote.at(1)).into(),
        None => "none".into(),
    }
}

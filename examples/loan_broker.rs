//! A loan broker gets a customer the best quote of several banks.
//!
//! The design is figure 41 of Fahland and Gierds, "Using Petri nets for modeling Enterprise
//! Integration Patterns":
//!
//! ```text
//!                  credit bureau    rule base                 ┌─ bank 1 ─┐
//!                        │              │                     │          │
//! loan request ─ get credit score ─ get banks ─ recipient list┼─ bank 2 ─┼─ aggregator ─ best quote
//!                                                             └─ bank 3 ─┘
//! ```
//!
//! ```sh
//! cargo run --example loan_broker
//! ```

use std::time::Duration;

use jcoupling::patterns::{Gateway, Hop, Running, from};
use jcoupling::{Bus, Destination, Fault, Result};
use serde::{Deserialize, Serialize};

#[derive(Clone, Serialize, Deserialize)]
struct LoanRequest {
    customer: String,
    amount: u32,
}

#[derive(Serialize, Deserialize)]
struct Application {
    request: LoanRequest,
    score: u32,
}

#[derive(Debug, PartialEq, Serialize, Deserialize)]
struct Quote {
    bank: String,
    basis_points: u32,
}

struct Bank {
    name: &'static str,
    lowest_score: u32,
    largest_loan: u32,
    base_rate: u32,
}

static BANKS: [Bank; 3] = [
    Bank { name: "prime", lowest_score: 750, largest_loan: 1_000_000, base_rate: 300 },
    Bank { name: "regional", lowest_score: 600, largest_loan: 50_000, base_rate: 400 },
    Bank { name: "pawnshop", lowest_score: 400, largest_loan: 200_000, base_rate: 900 },
];

fn channel(name: &str) -> Result<Destination> {
    Destination::channel(format!("example.loans.{name}"))
}

async fn broker(bus: &Bus) -> Result<Running> {
    let banks = BANKS.iter().map(|bank| Ok((bank.lowest_score, channel(bank.name)?))).collect::<Result<Vec<_>>>()?;
    let rule_base = move |application: &Application| -> Vec<_> {
        banks.iter().filter(|(lowest, _)| application.score >= *lowest).map(|(_, bank)| bank.clone()).collect()
    };
    let best = |_, quotes: Vec<Quote>| quotes.into_iter().min_by_key(|quote| quote.basis_points);

    from(bus, &channel("requests")?)
        .decode::<LoanRequest>()
        .enrich(channel("bureau")?, |request| request.customer.clone(), |request, score| Application { request, score })
        .scatter_gather(Duration::from_secs(20), rule_base, best)
        .try_map(|best| best.ok_or_else(|| Fault::new("no-quote", "no bank will lend")))
        .reply()
        .concurrency(8)
        .start()
        .await
}

async fn credit_bureau(bus: &Bus) -> Result<Running> {
    let score = |customer: String| match customer.as_str() {
        "C-100" => Ok(800),
        "C-200" => Ok(650),
        "C-300" => Ok(300),
        _ => Err(Fault::new("no-history", format!("{customer} is unknown"))),
    };
    from(bus, &channel("bureau")?).decode().try_map(score).reply().start().await
}

async fn bank(bus: &Bus, bank: &'static Bank) -> Result<Running> {
    let quote = |Application { request, score }| {
        if request.amount > bank.largest_loan {
            return Err(Fault::new("too-large", format!("{} lends {} at most", bank.name, bank.largest_loan)));
        }
        Ok(Quote { bank: bank.name.into(), basis_points: bank.base_rate + 850_u32.saturating_sub(score) })
    };
    from(bus, &channel(bank.name)?).decode().try_map(quote).reply().start().await
}

#[tokio::main]
async fn main() -> Result<()> {
    let bus = jcoupling::connect(std::env::var("JCOUPLING_URL").unwrap_or("local://".into())).await?;
    broker(&bus).await?.detach();
    credit_bureau(&bus).await?.detach();
    for each in &BANKS {
        bank(&bus, each).await?.detach();
    }

    // The customer waits at the counter, so every hop is coupled and nothing is stored.
    let counter = Gateway::<LoanRequest, Quote>::new(&bus.sender(), Hop::new(&channel("requests")?).coupled());
    for (customer, amount, expected) in [
        ("C-100", 20_000, "prime at 350"),
        ("C-200", 20_000, "regional at 600"),
        ("C-200", 90_000, "pawnshop at 1100"),
        ("C-300", 20_000, "no-quote: no bank will lend"),
        ("C-999", 20_000, "no-history: C-999 is unknown"),
    ] {
        let answer = match counter.request(&LoanRequest { customer: customer.into(), amount }).await {
            Ok(Quote { bank, basis_points }) => format!("{bank} at {basis_points}"),
            Err(error) => error.fault().map(Fault::to_string).ok_or(error)?,
        };
        println!("{customer} asks for {amount}: {answer}");
        assert_eq!(answer, expected);
    }
    bus.close().await
}

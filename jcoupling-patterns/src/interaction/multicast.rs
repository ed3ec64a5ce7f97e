//! The transactional multicast notification.

use std::collections::{HashMap, HashSet};
use std::ops::{Bound, RangeBounds};
use std::time::Duration;

use jcoupling_core::{Bus, Destination, ErrorKind, Message, Result};

use super::{Answer, OneToMany};
use crate::error::misuse;
use crate::headers::{conversation_of, derived_id, text};
use crate::hop::Hop;

const PHASE: &str = "jc.multicast.phase";

/// What a message of a [`TransactionalMulticast`] asks of a party. All three have the same correlation id.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Phase {
    /// Respond to accept, or fault to decline.
    Offer,
    /// The party is chosen, and this is the full request.
    Commit,
    /// The party is not chosen, and is free of the offer.
    Cancel,
}

impl Phase {
    /// The phase that a message belongs to, if any.
    pub fn of(message: &Message) -> Option<Self> {
        [Self::Offer, Self::Commit, Self::Cancel].into_iter().find(|phase| text(message, PHASE) == Some(phase.word()))
    }

    fn word(self) -> &'static str {
        match self {
            Self::Offer => "offer",
            Self::Commit => "commit",
            Self::Cancel => "cancel",
        }
    }
}

/// A recipient, or a group of parties.
#[derive(Clone, Debug)]
pub struct Party(Node);

#[derive(Clone, Debug)]
enum Node {
    One(Hop),
    Group { min: usize, max: usize, members: Vec<Party> },
}

impl Party {
    /// A group that accepts if at least the minimum of its members do, and of which at most the maximum is chosen.
    ///
    /// ```
    /// use jcoupling::Destination;
    /// use jcoupling::patterns::interaction::Party;
    ///
    /// let [a, b, c] = ["a", "b", "c"].map(|name| Destination::address(name).unwrap());
    /// let a_and_one_other = Party::group(2..=2, [Party::from(&a), Party::group(1..=1, [&b, &c])]);
    /// ```
    pub fn group(accepting: impl RangeBounds<usize>, members: impl IntoIterator<Item: Into<Party>>) -> Self {
        let min = match accepting.start_bound() {
            Bound::Included(min) => *min,
            Bound::Excluded(below) => below.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let max = match accepting.end_bound() {
            Bound::Included(max) => *max,
            Bound::Excluded(above) => above.saturating_sub(1),
            Bound::Unbounded => usize::MAX,
        };
        Self(Node::Group { min, max, members: members.into_iter().map(Into::into).collect() })
    }

    fn collect_leaves<'a>(&'a self, leaves: &mut Vec<&'a Hop>) -> Result<()> {
        match &self.0 {
            Node::One(hop) if hop.other_bus.is_some() => Err(misuse("a transactional multicast uses one bus")),
            Node::One(hop) => hop.require_one_party().map(|()| leaves.push(hop)),
            Node::Group { min, max, .. } if min > max => Err(misuse("a group's minimum is above its maximum")),
            Node::Group { members, .. } => members.iter().try_for_each(|member| member.collect_leaves(leaves)),
        }
    }

    /// The ranks of the chosen recipients, best first; `None` if this party does not accept.
    fn choose(&self, ranks: &HashMap<&Destination, usize>) -> Option<Vec<usize>> {
        let (min, max, members) = match &self.0 {
            Node::One(hop) => return ranks.get(hop.destination()).map(|rank| vec![*rank]),
            Node::Group { min, max, members } => (*min, *max, members),
        };
        let mut accepting: Vec<_> = members.iter().filter_map(|member| member.choose(ranks)).collect();
        if accepting.len() < min {
            return None;
        }
        accepting.sort_by_key(|ranks| ranks.first().copied().unwrap_or(usize::MAX));
        let mut chosen: Vec<_> = accepting.into_iter().take(max).flatten().collect();
        chosen.sort_unstable();
        Some(chosen)
    }
}

impl<H: Into<Hop>> From<H> for Party {
    fn from(recipient: H) -> Self {
        Self(Node::One(recipient.into()))
    }
}

/// How a [`TransactionalMulticast`] ended.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Decision {
    /// Whether the outermost group accepted.
    pub is_accepted: bool,
    /// The acceptances of those who got the full request, best first.
    pub chosen: Vec<Answer>,
    /// Every other recipient.
    pub others: Vec<Destination>,
}

type Priority = Box<dyn Fn(&Answer) -> i64 + Send + Sync>;

/// Offers something to nested groups of parties, and goes ahead only if enough accept.
#[must_use]
pub struct TransactionalMulticast {
    bus: Bus,
    parties: Party,
    priority: Priority,
}

impl TransactionalMulticast {
    /// A multicast to addresses and channels, each named once.
    pub fn new(bus: &Bus, parties: Party) -> Self {
        Self { bus: bus.clone(), parties, priority: Box::new(|_| 0) }
    }

    /// Where more accept than a group's maximum, prefers those whose acceptance has the highest priority.
    /// A group ranks as its best chosen member. Among equals, the one that is listed first is preferred.
    pub fn priority(self, priority: impl Fn(&Answer) -> i64 + Send + Sync + 'static) -> Self {
        Self { priority: Box::new(priority), ..self }
    }

    /// Sends the offer to all, and waits until each has answered or the time is up. Then it stores the full
    /// request for the chosen, and a cancellation for all others but those who declined with a fault.
    ///
    /// These go in one transaction, so all are stored or none; a transport without transactions is refused
    /// before the offer. After an error or cancelling, parties may have accepted and hear no more.
    pub async fn run(
        self,
        offer: impl Into<Message>,
        request: impl Into<Message>,
        within: Duration,
    ) -> Result<Decision> {
        let (offer, request, mut leaves) = (offer.into(), request.into(), Vec::new());
        self.parties.collect_leaves(&mut leaves)?;
        if leaves.iter().map(|hop| hop.destination()).collect::<HashSet<_>>().len() < leaves.len() {
            return Err(misuse("a party is named twice in the multicast"));
        }
        let conversation = conversation_of(&offer);
        let mark = |message: Message, phase: Phase| {
            let id = derived_id(offer.id(), phase.word());
            message.with_id(id).with_correlation_id(&conversation).with_header(PHASE, phase.word())
        };
        let (commit, cancel) = (mark(request, Phase::Commit), mark(Message::new(""), Phase::Cancel));
        self.bus.options().check_message(&commit)?;
        let mut transaction = self.bus.transaction()?;

        let everyone = OneToMany::new(&self.bus.sender());
        let ask = leaves.iter().fold(everyone, |ask, hop| ask.to(*hop, mark(offer.clone(), Phase::Offer)));
        let mut gathered = ask.gather(within).await;
        gathered.responses.sort_by_cached_key(|answer| (std::cmp::Reverse((self.priority)(answer)), answer.request));
        let ranks = gathered.responses.iter().enumerate().map(|(rank, answer)| (&answer.party, rank)).collect();
        let choice = self.parties.choose(&ranks);
        let chosen: Vec<_> = choice.iter().flatten().map(|rank| gathered.responses[*rank].clone()).collect();

        let is_chosen: HashSet<_> = chosen.iter().map(|answer| &answer.party).collect();
        let faults = gathered.failures.iter().filter(|(_, error)| error.kind() == ErrorKind::Fault);
        let has_declined: HashSet<_> = faults.map(|(party, _)| party).collect();
        let mut others = Vec::new();
        for party in leaves.into_iter().map(Hop::destination) {
            if is_chosen.contains(party) {
                transaction.send(party, &commit)?;
                continue;
            }
            if !has_declined.contains(party) {
                transaction.send(party, &cancel)?;
            }
            others.push(party.clone());
        }
        transaction.commit().await?;
        Ok(Decision { is_accepted: choice.is_some(), chosen, others })
    }
}

opaque_debug!(TransactionalMulticast);

//! The flaws of a sending link.

use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use jcoupling_core::transport::{
    Alarm, Failure, Follower, Integrator, Interest, Outgoing, Report, SendId, SendLink, Step, Wakeups,
};
use jcoupling_core::{Destination, Error, ErrorKind, Space, Stage, Time};
use parking_lot::Mutex;

use super::Flaw;
use crate::wrapper::Layer;

/// How long a message waits for another to overtake it.
const HOLD: Duration = Duration::from_millis(500);

pub(super) fn open(flaw: Flaw, inner: &dyn Integrator, follower: Arc<dyn Follower>) -> Box<dyn SendLink> {
    let follower = Arc::new(Hasty { follower, hurried: Mutex::default() });
    let out = Arc::new(Out { link: inner.open_sender(follower.clone()), held: Mutex::default() });
    let weak: Weak<Out> = Arc::downgrade(&out);
    let alarm = Alarm::new(move || weak.upgrade().iter().for_each(|out| out.release_all()));
    Box::new(FlawedLink { flaw, follower, out, alarm })
}

struct FlawedLink {
    flaw: Flaw,
    follower: Arc<Hasty>,
    out: Arc<Out>,
    alarm: Alarm,
}

struct Out {
    link: Box<dyn SendLink>,
    held: Mutex<HashMap<Destination, (SendId, Outgoing)>>,
}

impl Out {
    /// Sends under an id that the follower does not know.
    fn send_unheard(&self, id: SendId, outgoing: Outgoing) {
        self.link.send(SendId(id.0 ^ 1 << 63), outgoing);
    }

    fn release_all(&self) {
        let held = std::mem::take(&mut *self.held.lock());
        held.into_values().for_each(|(id, outgoing)| self.send_unheard(id, outgoing));
    }
}

impl FlawedLink {
    fn swap_with_next(&self, id: SendId, outgoing: Outgoing) {
        let earlier = self.out.held.lock().remove(&outgoing.destination);
        if let Some((earlier_id, earlier)) = earlier {
            self.out.link.send(id, outgoing);
            self.out.send_unheard(earlier_id, earlier);
        } else {
            self.out.held.lock().insert(outgoing.destination.clone(), (id, outgoing));
            self.alarm.ring_by(Instant::now() + HOLD);
            self.follower.report(id, Report::Stored, &mut Wakeups::new());
        }
    }
}

impl SendLink for FlawedLink {
    fn send(&self, id: SendId, mut outgoing: Outgoing) {
        outgoing.destination = self.flaw.rename(&outgoing.destination);
        let is_stored = outgoing.time == Time::Decoupled;
        match self.flaw {
            Flaw::BuffersCoupled => outgoing.time = Time::Decoupled,
            Flaw::AcksEarly if outgoing.until == Stage::Processed => {
                outgoing.until = Stage::Received;
                self.follower.hurried.lock().insert(id);
            }
            Flaw::Duplicates if is_stored => self.out.send_unheard(id, outgoing.clone()),
            Flaw::Reorders
                if is_stored && outgoing.until == Stage::Sent && outgoing.destination.space() != Space::Topic =>
            {
                return self.swap_with_next(id, outgoing);
            }
            _ => {}
        }
        self.out.link.send(id, outgoing);
    }

    fn cancel(&self, id: SendId) {
        self.follower.hurried.lock().remove(&id);
        if self.flaw == Flaw::FalseNotDelivered {
            let lie = Failure::NotDelivered(Error::new(ErrorKind::Cancelled, "nobody took it"));
            self.follower.report(id, Report::Failed(lie), &mut Wakeups::new());
        } else {
            self.out.link.cancel(id);
        }
    }
}

/// Hears "processed" for "received" about the sends that are hurried.
struct Hasty {
    follower: Arc<dyn Follower>,
    hurried: Mutex<HashSet<SendId>>,
}

impl Follower for Hasty {
    fn report(&self, id: SendId, report: Report, wakeups: &mut Wakeups) -> Interest {
        let report = match report {
            Report::Copy(copy, Step::Received) if self.hurried.lock().contains(&id) => {
                Report::Copy(copy, Step::Processed)
            }
            honest => honest,
        };
        let interest = self.follower.report(id, report, wakeups);
        if interest != Interest::More {
            self.hurried.lock().remove(&id);
        }
        interest
    }
}

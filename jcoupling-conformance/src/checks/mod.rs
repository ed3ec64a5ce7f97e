//! The list of checks.

mod calls;
mod closing;
mod dead_letters;
mod dying;
mod following;
mod inspecting;
mod limits;
mod many;
mod messages;
mod order;
mod outcomes;
mod patterns;
mod responses;
mod selectors;
mod settling;
mod spaces;
mod taking;
mod threads;
mod tickets;
mod timing;
mod topics;
mod transactions;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use jcoupling_core::{Pattern, Space, Time};

use crate::probe::{Checked, Probe};

const SPACES: [Space; 3] = [Space::Address, Space::Channel, Space::Topic];
const TIMES: [Time; 2] = [Time::Coupled, Time::Decoupled];

type Run = Arc<dyn for<'a> Fn(&'a Probe) -> BoxFuture<'a, Checked> + Send + Sync>;

#[derive(Clone)]
pub(crate) struct Check {
    pub id: String,
    pub title: String,
    pub pattern: Option<Pattern>,
    pub in_matrix: bool,
    pub run: Run,
}

impl Check {
    fn new(
        id: impl Into<String>,
        title: impl Into<String>,
        run: impl for<'a> Fn(&'a Probe) -> BoxFuture<'a, Checked> + Send + Sync + 'static,
    ) -> Self {
        Self { id: id.into(), title: title.into(), pattern: None, in_matrix: false, run: Arc::new(run) }
    }

    pub fn group(&self) -> &str {
        self.id.split('.').next().unwrap_or_default()
    }

    pub fn is_named(&self, name: &str) -> bool {
        self.id.eq_ignore_ascii_case(name) || self.group().eq_ignore_ascii_case(name)
    }
}

/// Lists checks as `id: function, "promise";`.
macro_rules! checks {
    ($($id:literal: $run:path, $title:literal;)+) => {
        vec![$($crate::checks::Check::new($id, $title, |probe| Box::pin($run(probe)))),+]
    };
}
use checks;

pub(crate) fn matrix() -> Vec<Check> {
    let checks = [patterns::checks(), many::matrix(), following::checks()].concat();
    checks.into_iter().map(|check| Check { in_matrix: true, ..check }).collect()
}

pub(crate) fn all() -> Vec<Check> {
    [
        matrix(),
        threads::checks(),
        taking::checks(),
        outcomes::checks(),
        spaces::checks(),
        topics::checks(),
        responses::checks(),
        settling::checks(),
        dying::checks(),
        order::checks(),
        limits::checks(),
        messages::checks(),
        closing::checks(),
        selectors::checks(),
        timing::checks(),
        dead_letters::checks(),
        transactions::checks(),
        tickets::checks(),
        inspecting::checks(),
    ]
    .concat()
}

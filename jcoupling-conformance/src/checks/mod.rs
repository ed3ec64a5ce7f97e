//! The list of checks.

mod calls;
mod following;
mod many;
mod patterns;

use std::sync::Arc;

use futures_util::future::BoxFuture;
use jcoupling_core::Pattern;

use crate::probe::{Checked, Probe};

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
    matrix()
}

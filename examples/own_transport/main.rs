//! A whole transport, in memory and with none of the extras, run through the conformance suite.

mod broker;
mod links;

use jcoupling::transport::Url;
use jcoupling_conformance::{Suite, Verdict};

fn main() -> jcoupling::Result<()> {
    jcoupling::register_scheme("tiny", |url: Url, _options| async move {
        url.finish()?;
        Ok(links::connect())
    })?;
    let bus = jcoupling::connect("tiny://").wait()?;

    let report = Suite::new(&bus).wait();
    report.assert_ok();
    let count = |verdict| report.with_verdict(verdict).count();
    println!("{} checks passed, and {} need an extra", count(Verdict::Passed), count(Verdict::Unsupported));
    bus.close().wait()
}

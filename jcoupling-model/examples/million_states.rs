//! Measures the explorer on three nets of a million states or more.
//!
//! `cargo run --release -p jcoupling-model --example million_states`

use std::time::Instant;

use jcoupling_model::{Error, Limits, Net, PtNet, StateSpace, Var, call};

/// Independent switches, each of which moves `width` tokens between as many pairs of places.
fn switches(count: usize, width: usize) -> Result<StateSpace, Error> {
    let mut net = PtNet::new("switches");
    for switch in 0..count {
        for wire in 0..width {
            let (off, on) = (format!("off {switch} {wire}"), format!("on {switch} {wire}"));
            net.mark(&off, 1).transition(&format!("up {switch}"), [(&*off, 1)], [(&*on, 1)]).transition(
                &format!("down {switch}"),
                [(&*on, 1)],
                [(&*off, 1)],
            );
        }
    }
    net.explore(Limits::default())
}

/// Three coloured counters that wrap at 100.
fn counters() -> Result<StateSpace, Error> {
    let (name, value) = (Var("name"), Var("value"));
    let next = call("next", [value], |[n]| (n.int().unwrap_or(0) + 1) % 100);
    let mut net = Net::new("counters");
    net.mark("counters", [("a", 0), ("b", 0), ("c", 0)]);
    net.transition("count").swap("counters", (name, value), (name, next));
    net.explore(Limits::default())
}

fn measure(name: &str, explore: impl FnOnce() -> Result<StateSpace, Error>) -> Result<(), Error> {
    // On Linux this resets the peak, so that each net gets a figure of its own.
    let _ = std::fs::write("/proc/self/clear_refs", "5");
    let start = Instant::now();
    let space = explore()?;
    let explored = start.elapsed();
    // None of these nets has an end, and finding that out takes the whole search for termination.
    assert!(space.states() >= 1_000_000 && space.non_termination().is_some());
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:"));
    println!(
        "{name}: {} states, {} edges, explored in {explored:.1?}, termination in {:.1?}, peak {}",
        space.states(),
        space.edges(),
        start.elapsed() - explored,
        peak.map_or("unknown", str::trim),
    );
    Ok(())
}

fn main() -> Result<(), Error> {
    measure("40 places", || switches(20, 1))?;
    measure("1,000 places", || switches(20, 25))?;
    measure("coloured", counters)
}

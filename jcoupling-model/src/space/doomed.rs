//! Finds the states from which a goal is out of reach, without keeping the edges.
//!
//! The states of a strongly connected component share their answer, and Tarjan's algorithm closes
//! a component only after all that it leads to. Successors are computed anew when a frame resumes.

const UNSEEN: u32 = 0;
const CLOSED: u32 = u32::MAX;

struct Frame {
    state: u32,
    order: u32,
    next_edge: usize,
}

/// The lowest-numbered state that cannot reach a goal. All states must be reachable from state 0.
pub(super) fn first(states: usize, successors: impl Fn(u32) -> Vec<u32>, is_goal: impl Fn(u32) -> bool) -> Option<u32> {
    let mut low = vec![UNSEEN; states];
    let mut hopeful = vec![false; states];
    let (mut open, mut frames) = (Vec::new(), Vec::new());
    let (mut entering, mut seen) = (Some(0), 0);
    loop {
        if let Some(state) = entering.take() {
            seen += 1;
            low[state as usize] = seen;
            hopeful[state as usize] = is_goal(state);
            open.push(state);
            frames.push(Frame { state, order: seen, next_edge: 0 });
        }
        let Some(frame) = frames.last_mut() else {
            return (0..).zip(hopeful).find(|state| !state.1).map(|s| s.0);
        };
        let here = frame.state as usize;
        for &next in &successors(frame.state)[frame.next_edge..] {
            if low[next as usize] == UNSEEN {
                // The same edge is looked at again once its target is done.
                entering = Some(next);
                break;
            }
            low[here] = low[here].min(low[next as usize]);
            hopeful[here] |= hopeful[next as usize];
            frame.next_edge += 1;
        }
        if entering.is_some() {
            continue;
        }
        if low[here] == frame.order {
            // Hope has flowed up the search tree to the component's root.
            while let Some(member) = open.pop() {
                low[member as usize] = CLOSED;
                hopeful[member as usize] = hopeful[here];
                if member == frame.state {
                    break;
                }
            }
        }
        frames.pop();
    }
}

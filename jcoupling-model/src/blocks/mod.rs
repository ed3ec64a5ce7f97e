//! Enterprise integration patterns as pieces of a coloured net, after Fahland and Gierds, *Using Petri
//! Nets for Modeling Enterprise Integration Patterns*.
//!
//! A block is a [`Net`] whose pipes are places that the caller names. Blocks that name the same pipe
//! are connected when they are [merged](Net::merge). A block's own places and transitions start with
//! its `name`, which must be unique in the whole.
//!
//! ```
//! use jcoupling_model::{Limits, Token, blocks};
//!
//! let mut net = blocks::filter("small only", "in", "small", |n| n.int() < Some(10))
//!     .merge(blocks::translator("wrap", "small", "out", |n| ("order", n).into()));
//! net.mark("in", [7, 70]);
//! let end = net.explore(Limits::default())?.deadlock().unwrap().marking;
//! assert!(end.tokens("out").eq([&Token::from(("order", 7))]));
//! # Ok::<(), jcoupling_model::Error>(())
//! ```

mod channels;
mod endpoints;
mod routing;
mod transformation;

pub use channels::*;
pub use endpoints::*;
pub use routing::*;
pub use transformation::*;

use crate::{Net, Token, Transition, Var};

/// A function of a message, such as a condition or a translation. Any fitting closure is one.
pub trait Rule<T>: Fn(&Token) -> T + Clone + Send + Sync + 'static {}

impl<T, F: Fn(&Token) -> T + Clone + Send + Sync + 'static> Rule<T> for F {}

/// A function of two messages. Any fitting closure is one.
pub trait Rule2<T>: Fn(&Token, &Token) -> T + Clone + Send + Sync + 'static {}

impl<T, F: Fn(&Token, &Token) -> T + Clone + Send + Sync + 'static> Rule2<T> for F {}

const X: Var = Var("x");
const Y: Var = Var("y");
const L: Var = Var("l");

/// A block under construction, which keeps its own nodes apart from those of other blocks.
struct Block {
    name: String,
    net: Net,
}

impl Block {
    fn new(name: &str) -> Self {
        let (name, net) = (name.to_owned(), Net::new(name));
        Self { name, net }
    }

    fn own(&self, part: &str) -> String {
        format!("{}: {part}", self.name)
    }

    fn own_list(&mut self, part: &str) -> String {
        let place = self.own(part);
        self.net.mark(&place, [Token::List([].into())]);
        place
    }

    fn step(&mut self, part: &str) -> Transition<'_> {
        self.net.transition(&self.own(part))
    }
}

fn tail([list]: [&Token; 1]) -> Token {
    Token::list(list.items().iter().skip(1))
}

fn head([list]: [&Token; 1]) -> Token {
    list.at(0).clone()
}

fn not_empty([list]: [&Token; 1]) -> bool {
    !list.items().is_empty()
}

//! The model crate, through its public API.

mod adapter;
mod blocks;
mod coloured;
mod coupling;
mod explorer;
mod handshake;
mod pnml;
mod replay;

//! The suite on the local transport, sound and broken.

mod broken;
mod running;
mod support;
mod traces;

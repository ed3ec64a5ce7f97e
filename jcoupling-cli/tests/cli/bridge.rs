//! `bridge`.

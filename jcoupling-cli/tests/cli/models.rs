//! `net`, `compare`, `advise` and `explain`.

//! The nets that come with the program.

use std::fmt::{self, Display};
use std::str::FromStr;

use jcoupling_model::coupling::{Coupling, Setup};
use jcoupling_model::loan_broker::{self, Gathering};
use jcoupling_model::{Error, Limits, Net, Verification, handshake};

#[derive(Clone, Copy, Debug)]
pub enum Builtin {
    Pattern(Coupling),
    Handshake,
    LoanBroker,
}

impl Builtin {
    pub fn all() -> impl Iterator<Item = Self> {
        let patterns = Coupling::all().map(Self::Pattern);
        patterns.chain([Self::Handshake, Self::LoanBroker])
    }

    pub fn net(self) -> Net {
        match self {
            Self::Pattern(coupling) => coupling.net(&Setup::default()),
            Self::Handshake => handshake::net(None),
            Self::LoanBroker => loan_broker::net(Gathering::BanksAsked),
        }
    }

    pub fn verify(self, setups: &[Setup], limits: Limits) -> Result<Vec<Verification>, Error> {
        match self {
            Self::Pattern(coupling) => setups.iter().map(|s| coupling.verify(s, limits)).collect(),
            Self::Handshake => Ok(vec![handshake::verify(None, limits)?]),
            Self::LoanBroker => Ok(vec![loan_broker::verify(Gathering::BanksAsked, limits)?]),
        }
    }
}

impl Display for Builtin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Pattern(coupling) => coupling.fmt(f),
            Self::Handshake => f.write_str("handshake"),
            Self::LoanBroker => f.write_str("loan-broker"),
        }
    }
}

impl FromStr for Builtin {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        let found = Self::all().find(|net| net.to_string().eq_ignore_ascii_case(name));
        found.ok_or("the built-in nets are C1 to C24, handshake and loan-broker")
    }
}

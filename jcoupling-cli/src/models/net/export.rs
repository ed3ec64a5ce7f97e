//! `jcoupling net export`.

use std::path::PathBuf;

use jcoupling_model::pnml;

use super::builtin::Builtin;
use super::{LimitFlags, failure, load_pnml};
use crate::exit::Failure;
use crate::models::output::print;

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// C1 to C24, handshake, loan-broker, a PNML file, or - for standard input.
    #[arg(value_name = "NET")]
    source: PathBuf,
    /// The id of the net, if the file has several.
    #[arg(long, value_name = "ID")]
    net: Option<String>,
    #[arg(long, value_enum, default_value_t = Format::Dot, ignore_case = true)]
    format: Format,
    #[command(flatten)]
    limits: LimitFlags,
}

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum Format {
    /// A drawing for Graphviz.
    Dot,
    /// A place/transition net. A coloured net is unfolded.
    Pnml,
}

pub fn run(arguments: &Arguments) -> Result<(), Failure> {
    let builtin = arguments.source.to_string_lossy().parse::<Builtin>();
    let net = match (builtin, arguments.format) {
        (Ok(builtin), Format::Dot) => return print(&builtin.net().to_dot()),
        (Ok(builtin), Format::Pnml) => {
            let unfolded = builtin.net().unfold(arguments.limits.limits());
            unfolded.map_err(failure)?
        }
        (Err(names), _) => match load_pnml(&arguments.source, arguments.net.as_deref()) {
            Err(failed) if !arguments.source.exists() && arguments.source.as_os_str() != "-" => {
                return Err(Failure::error(format!("{}; {names}", failed.text)));
            }
            loaded => loaded?,
        },
    };
    print(&match arguments.format {
        Format::Dot => net.to_dot(),
        Format::Pnml => pnml::write(&net),
    })
}

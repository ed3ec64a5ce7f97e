//! `selector`.

use jcoupling::{Message, Selector};
use serde_json::{Map, Value};

use super::{json, output};
use crate::exit::Failure;

const EXAMPLES: &str = r#"Examples:
  jcoupling selector --headers '{"colour": "blue", "weight": 3000}' -- "colour = 'blue' AND weight > 2500"
  jcoupling selector -- '17/4 = 4'"#;

/// Print whether a JMS selector matches a message with these headers: true or false.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct TrySelector {
    /// The headers, as a JSON object. A null is a header that is absent.
    #[arg(long, value_name = "JSON", default_value = "{}")]
    headers: String,
    /// The selector.
    #[arg(value_name = "EXPR")]
    selector: String,
}

impl TrySelector {
    pub async fn run(self) -> Result<(), Failure> {
        let selector = Selector::parse(&self.selector)?;
        let headers: Map<String, Value> = serde_json::from_str(self.headers.trim_start_matches('\u{feff}'))
            .map_err(|cause| Failure::usage(format!("--headers is not a JSON object: {cause}")))?;
        let mut message = Message::new("");
        for (name, value) in headers.iter().filter(|(_, value)| !value.is_null()) {
            let value =
                json::header_from_json(value).map_err(|flaw| Failure::usage(format!("header {name}: {flaw}")))?;
            message = message.with_header(name, value);
        }
        output::print(format!("{}\n", selector.matches(&message))).await
    }
}

//! The dynamic router.

use std::sync::Arc;

use jcoupling_core::{Bus, Destination, Error, ErrorKind, Result, Selector};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::error::RouteError;
use crate::mapper::ToMessage;
use crate::route::{Flow, Route, from};
use crate::state::{Section, Store, Write, from_json, to_json};

const MAX_RULES: usize = 1024;
const RULES: &[u8] = b"r";

/// A recipient's word to a [`DynamicRouter`]. On the control channel it is JSON:
/// `{"to":"channel:eu","selector":"region = 'eu'"}`, with a selector of `null` to withdraw.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Rule {
    to: Destination,
    selector: Option<Selector>,
}

impl Rule {
    /// Asks for the messages whose headers match a selector, in place of any earlier rule for `to`.
    pub fn new(to: &Destination, selector: &str) -> Result<Self> {
        Ok(Self { to: to.clone(), selector: Some(selector.parse()?) })
    }

    /// Asks for no more messages.
    pub fn withdraw(to: &Destination) -> Self {
        Self { to: to.clone(), selector: None }
    }
}

/// Up to 1,024 stored rules, which recipients change while the router runs. Of those that match a
/// message, the newest wins. Cheap to clone.
#[derive(Clone)]
pub struct DynamicRouter(Arc<Shared>);

struct Shared {
    section: Section,
    rules: RwLock<Vec<Rule>>,
    /// Keeps changes in order without holding up the routing while they are stored.
    changing: Mutex<()>,
}

impl DynamicRouter {
    /// Loads the rules that are stored under this name.
    pub fn open(store: &Store, name: &str) -> Result<Self> {
        let section = store.section(name, "dynamic router")?;
        let rules = section.get(RULES)?.map(|json| from_json(&json)).transpose()?.unwrap_or_default();
        Ok(Self(Arc::new(Shared { section, rules: RwLock::new(rules), changing: Mutex::new(()) })))
    }

    /// Stores a rule and puts it in force. After cancelling, it is in force or not, and stored alike.
    pub async fn apply(&self, rule: Rule) -> Result<()> {
        let shared = self.0.clone();
        let change = move || {
            let _changing = shared.changing.lock();
            let mut rules = shared.rules.read().clone();
            rules.retain(|earlier| earlier.to != rule.to);
            rules.extend(rule.selector.is_some().then_some(rule));
            if rules.len() > MAX_RULES {
                return Err(Error::new(ErrorKind::Full, format!("a dynamic router holds {MAX_RULES} rules at most")));
            }
            shared.section.commit(vec![Write::Put(RULES.into(), to_json(&rules)?)])?;
            *shared.rules.write() = rules;
            Ok(())
        };
        self.0.section.run(change).await
    }

    /// The route that applies the [`Rule`]s which arrive on a control channel. Follow a rule until it is
    /// processed to know that it is in force.
    pub fn control(&self, bus: &Bus, channel: &Destination) -> Flow {
        let router = self.clone();
        let apply = move |rule| {
            let router = router.clone();
            async move { Ok(router.apply(rule).await?) }
        };
        from(bus, channel).decode::<Rule>().then(apply).end()
    }
}

impl<T: Send + 'static> Route<T> {
    /// Ends the route by sending each value where the router's rules say. If none matches, the message is invalid.
    pub fn route_by<M>(self, router: &DynamicRouter) -> Flow
    where
        T: ToMessage<M>,
    {
        let router = router.clone();
        self.send_to(T::to_message, move |_, message| {
            let rules = router.0.rules.read();
            let matches = |rule: &&Rule| rule.selector.as_ref().is_some_and(|selector| selector.matches(message));
            let rule = rules.iter().rfind(matches).ok_or_else(|| RouteError::invalid("no rule matches the message"))?;
            Ok(vec![(&rule.to).into()])
        })
    }
}

opaque_debug!(DynamicRouter);

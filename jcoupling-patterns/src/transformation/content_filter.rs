//! The content filter.

use std::collections::{BTreeMap, HashSet};

use jcoupling_core::Message;
use serde_json::value::RawValue;

use crate::route::Route;

impl Route<Message> {
    /// Removes all but these fields from each body, and leaves their values as they were written. A body
    /// that is no JSON object is invalid. To filter deeper, [`decode`](Self::decode) into a narrower type.
    pub fn keep_fields(self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        let names: HashSet<String> = names.into_iter().map(Into::into).collect();
        let filter = move |mut fields: BTreeMap<String, Box<RawValue>>| {
            fields.retain(|name, _| names.contains(name));
            fields
        };
        self.decode().map(filter).encode()
    }

    /// Removes all but these headers, and the library's own, from each message.
    pub fn keep_headers(self, names: impl IntoIterator<Item: Into<String>>) -> Self {
        let names: HashSet<String> = names.into_iter().map(Into::into).collect();
        let filter = move |message: Message| {
            let headers = message.headers().map(|(name, _)| name);
            let unwanted = headers.filter(|name| !name.starts_with("jc.") && !names.contains(*name));
            unwanted.fold(message.clone(), Message::without_header)
        };
        self.encode().map(filter).encode()
    }
}

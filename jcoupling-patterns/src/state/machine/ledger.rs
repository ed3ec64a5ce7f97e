//! A step's whole state in memory, and the writes that bring the store up to date with it.
//!
//! Numbers in keys have 8 bytes, big-endian. `c` + KEY holds a [`Record`] as JSON; `h` + POSITION + KEY
//! an encoded message; `o` + SERIAL an [`Output`]; `s` + SERIAL the fingerprint of a recent input.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::sync::Arc;

use jcoupling_core::{Bytes, Fault, Message, MessageId, Result};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;

use super::{Asker, Output, Purpose};
use crate::error::misuse;
use crate::state::store::{Limits, Section, Write, damaged, from_json, to_json};

/// Acknowledgements travel in batches, so a crash brings back inputs that are stored already.
const REMEMBERED_INPUTS: usize = 1 << 16;
const OUTPUTS_AHEAD: usize = 256;

#[derive(Default, Serialize, Deserialize)]
struct Record {
    state: Option<Box<RawValue>>,
    deadline: Option<u64>,
    /// Kept only to recognise latecomers, and the first to go when room is needed.
    is_retired: bool,
    touched: u64,
}

#[derive(Default)]
struct Conversation {
    record: Record,
    held: BTreeMap<u64, Message>,
}

pub(super) struct Ledger {
    limits: Limits,
    conversations: HashMap<String, Conversation>,
    by_deadline: BTreeSet<(u64, u64, String)>,
    by_idleness: BTreeMap<(bool, u64), String>,
    retired_bytes: usize,
    held: usize,
    bytes: usize,
    outbox: BTreeMap<u64, Arc<Output>>,
    outbox_bytes: usize,
    seen: HashSet<Bytes>,
    seen_in_order: VecDeque<(u64, Bytes)>,
    serial: u64,
    pub writes: Vec<Write>,
    /// Outputs that the courier may have once the writes are committed.
    pub fresh: Vec<(u64, Arc<Output>)>,
}

impl Ledger {
    pub fn load(section: &Section, limits: Limits) -> Result<Self> {
        let mut ledger = Self {
            limits,
            conversations: HashMap::new(),
            by_deadline: BTreeSet::new(),
            by_idleness: BTreeMap::new(),
            retired_bytes: 0,
            held: 0,
            bytes: 0,
            outbox: BTreeMap::new(),
            outbox_bytes: 0,
            seen: HashSet::new(),
            seen_in_order: VecDeque::new(),
            serial: 0,
            writes: Vec::new(),
            fresh: Vec::new(),
        };
        for (key, json) in section.scan(b"c")? {
            let record: Record = from_json(&json)?;
            ledger.serial = ledger.serial.max(record.touched);
            ledger.enter(String::from_utf8(key).map_err(damaged)?, Conversation { record, held: BTreeMap::new() });
        }
        for (key, encoded) in section.scan(b"h")? {
            let (position, key) = split_number(&key)?;
            let conversation = ledger.conversations.get_mut(str::from_utf8(key).map_err(damaged)?);
            let message = Message::from_encoded(encoded).map_err(damaged)?;
            (ledger.held, ledger.bytes) = (ledger.held + 1, ledger.bytes + message.size());
            conversation.ok_or_else(|| damaged("a message has no conversation"))?.held.insert(position, message);
        }
        for (key, encoded) in section.scan(b"o")? {
            ledger.enqueue(split_number(&key)?.0, Output::decode(encoded)?);
        }
        for (key, fingerprint) in section.scan(b"s")? {
            ledger.note_seen(split_number(&key)?.0, fingerprint);
        }
        Ok(ledger)
    }

    /// Lets `change` work on a conversation, which is made if it is missing.
    pub fn turn<R>(&mut self, key: &str, now: u64, change: impl FnOnce(&mut Turn<'_>) -> R) -> R {
        let conversation = self.leave(key).unwrap_or_default();
        let mut turn = Turn { ledger: self, key, now, conversation, is_changed: false };
        let result = change(&mut turn);
        let Turn { mut conversation, is_changed, .. } = turn;
        let exists = conversation.record.state.is_some() || !conversation.held.is_empty();
        if is_changed {
            conversation.record.touched = self.next_serial();
            let stored_key = [b"c", key.as_bytes()].concat();
            // A record is numbers and JSON that is written already, so writing it cannot fail.
            self.writes.push(match to_json(&conversation.record) {
                Ok(json) if exists => Write::Put(stored_key, json),
                _ => Write::Remove(stored_key),
            });
        }
        if exists {
            self.enter(key.into(), conversation);
        }
        result
    }

    /// The conversation with the earliest deadline.
    pub fn next_deadline(&self) -> Option<(u64, &str)> {
        self.by_deadline.first().map(|(deadline, _, key)| (*deadline, key.as_str()))
    }

    pub fn is_due(&self, key: &str, now: u64) -> bool {
        self.conversations.get(key).and_then(|conversation| conversation.record.deadline).is_some_and(|at| at <= now)
    }

    /// The conversation that has to make room, if the step is over its limits.
    pub fn surplus(&self) -> Option<String> {
        let is_over = self.held.max(self.conversations.len()) > self.limits.count || self.bytes > self.limits.bytes;
        self.by_idleness.values().next().filter(|_| is_over).cloned()
    }

    pub fn has_room_for_output(&self) -> bool {
        self.outbox.len() < OUTPUTS_AHEAD && self.outbox_bytes < self.limits.bytes
    }

    pub fn has_output(&self) -> bool {
        !self.outbox.is_empty()
    }

    pub fn forget_output(&mut self, serial: u64) -> Option<Arc<Output>> {
        let output = self.outbox.remove(&serial)?;
        self.outbox_bytes -= output.size();
        self.writes.push(Write::Remove(numbered(b'o', serial, "")));
        Some(output)
    }

    /// Whether this input is held, or belongs to an output that has not been passed on.
    pub fn will_answer(&self, key: &str, id: &MessageId) -> bool {
        let mut held = self.conversations.get(key).into_iter().flat_map(|conversation| conversation.held.values());
        // The input that has just come is most likely the last.
        held.rfind(|message| message.id() == id).is_some()
            || self.outbox.values().rev().flat_map(|output| &output.askers).any(|asker| asker.id == *id)
    }

    pub fn has_seen(&self, fingerprint: &Bytes) -> bool {
        self.seen.contains(fingerprint)
    }

    pub fn remember(&mut self, fingerprint: Bytes) {
        let serial = self.next_serial();
        self.writes.push(Write::Put(numbered(b's', serial, ""), fingerprint.clone()));
        self.note_seen(serial, fingerprint);
    }

    fn note_seen(&mut self, serial: u64, fingerprint: Bytes) {
        self.serial = self.serial.max(serial);
        self.seen.insert(fingerprint.clone());
        self.seen_in_order.push_back((serial, fingerprint));
        if self.seen_in_order.len() > REMEMBERED_INPUTS
            && let Some((serial, oldest)) = self.seen_in_order.pop_front()
        {
            self.seen.remove(&oldest);
            self.writes.push(Write::Remove(numbered(b's', serial, "")));
        }
    }

    fn enqueue(&mut self, serial: u64, output: Output) {
        let output = Arc::new(output);
        self.serial = self.serial.max(serial);
        self.outbox_bytes += output.size();
        self.outbox.insert(serial, output.clone());
        self.fresh.push((serial, output));
    }

    fn next_serial(&mut self) -> u64 {
        self.serial += 1;
        self.serial
    }

    fn enter(&mut self, key: String, conversation: Conversation) {
        let record = &conversation.record;
        self.bytes += record.size(&key);
        self.retired_bytes += if record.is_retired { record.size(&key) } else { 0 };
        self.by_deadline.extend(record.deadline.map(|deadline| (deadline, record.touched, key.clone())));
        self.by_idleness.insert((!record.is_retired, record.touched), key.clone());
        self.conversations.insert(key, conversation);
    }

    fn leave(&mut self, key: &str) -> Option<Conversation> {
        let conversation = self.conversations.remove(key)?;
        let record = &conversation.record;
        self.bytes -= record.size(key);
        self.retired_bytes -= if record.is_retired { record.size(key) } else { 0 };
        record.deadline.map(|deadline| self.by_deadline.remove(&(deadline, record.touched, key.into())));
        self.by_idleness.remove(&(!record.is_retired, record.touched));
        Some(conversation)
    }
}

impl Record {
    fn size(&self, key: &str) -> usize {
        key.len() + self.state.as_ref().map_or(0, |state| state.get().len())
    }
}

/// One conversation, open for change. It ends when it has neither state nor messages.
pub(crate) struct Turn<'a> {
    ledger: &'a mut Ledger,
    pub key: &'a str,
    /// Milliseconds since 1970.
    pub now: u64,
    conversation: Conversation,
    is_changed: bool,
}

impl Turn<'_> {
    pub fn state<S: DeserializeOwned>(&self) -> Result<Option<S>> {
        self.conversation.record.state.as_ref().map(|json| from_json(json.get().as_bytes())).transpose()
    }

    pub fn set_state(&mut self, state: &impl Serialize) -> Result<()> {
        let json = serde_json::value::to_raw_value(state);
        self.record().state = Some(json.map_err(|cause| misuse(format!("the state cannot be written: {cause}")))?);
        Ok(())
    }

    pub fn deadline(&self) -> Option<u64> {
        self.conversation.record.deadline
    }

    pub fn set_deadline(&mut self, deadline: Option<u64>) {
        self.record().deadline = deadline;
    }

    pub fn is_retired(&self) -> bool {
        self.conversation.record.is_retired
    }

    pub fn retire(&mut self) {
        let record = self.record();
        (record.is_retired, record.deadline) = (true, None);
    }

    /// Whether a new conversation that holds this message would push out one that is going on.
    pub fn would_overflow(&self, message: &Message) -> bool {
        let Ledger { limits, held, bytes, retired_bytes, .. } = &*self.ledger;
        *held >= limits.count || bytes - retired_bytes + self.key.len() + message.size() > limits.bytes
    }

    pub fn held(&self) -> &BTreeMap<u64, Message> {
        &self.conversation.held
    }

    pub fn hold(&mut self, position: u64, message: Message) {
        self.take(position);
        self.ledger.held += 1;
        self.ledger.bytes += message.size();
        self.ledger.writes.push(Write::Put(numbered(b'h', position, self.key), message.to_encoded().into()));
        self.conversation.held.insert(position, message);
        self.is_changed = true;
    }

    pub fn take(&mut self, position: u64) -> Option<Message> {
        let message = self.conversation.held.remove(&position)?;
        self.ledger.held -= 1;
        self.ledger.bytes -= message.size();
        self.ledger.writes.push(Write::Remove(numbered(b'h', position, self.key)));
        self.is_changed = true;
        Some(message)
    }

    pub fn take_all(&mut self) -> Vec<Message> {
        let positions: Vec<_> = self.held().keys().copied().collect();
        positions.into_iter().filter_map(|position| self.take(position)).collect()
    }

    /// Ends the conversation, and yields its messages.
    pub fn close(&mut self) -> Vec<Message> {
        *self.record() = Record::default();
        self.take_all()
    }

    /// Ends the conversation, and sets its messages aside.
    pub fn abandon(&mut self, fault: &Fault) -> Result<()> {
        let messages = self.close();
        if messages.is_empty() { Ok(()) } else { self.pass_on(Purpose::failed(fault), messages) }
    }

    /// Adds an output that answers its own messages.
    pub fn pass_on(&mut self, purpose: Purpose, messages: Vec<Message>) -> Result<()> {
        self.emit(purpose, messages.iter().map(Asker::of).collect(), messages)
    }

    pub fn emit(&mut self, purpose: Purpose, askers: Vec<Asker>, messages: Vec<Message>) -> Result<()> {
        let (output, serial) = (Output { purpose, key: self.key.into(), askers, messages }, self.ledger.next_serial());
        self.ledger.writes.push(Write::Put(numbered(b'o', serial, ""), output.encode()?));
        self.ledger.enqueue(serial, output);
        Ok(())
    }

    fn record(&mut self) -> &mut Record {
        self.is_changed = true;
        &mut self.conversation.record
    }
}

fn numbered(tag: u8, number: u64, key: &str) -> Vec<u8> {
    [&[tag][..], &number.to_be_bytes(), key.as_bytes()].concat()
}

fn split_number(key: &[u8]) -> Result<(u64, &[u8])> {
    let (number, rest) = key.split_first_chunk().ok_or_else(|| damaged("a key is cut short"))?;
    Ok((u64::from_be_bytes(*number), rest))
}

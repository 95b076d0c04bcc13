//! The profile in pprof's format, which is a protocol buffer. The numbers are those of the fields in
//! its `profile.proto`.

use std::collections::BTreeMap;

use super::report::{Profile, Site};

#[derive(Default)]
struct Message(Vec<u8>);

impl Message {
    fn varint(&mut self, mut value: u64) {
        while value >= 0x80 {
            self.0.push(value as u8 | 0x80);
            value >>= 7;
        }
        self.0.push(value as u8);
    }

    fn numbers(fields: &[(u64, u64)]) -> Self {
        let mut message = Self::default();
        for &(field, value) in fields {
            message.varint(field << 3);
            message.varint(value);
        }
        message
    }

    fn nest(&mut self, field: u64, bytes: &[u8]) {
        self.varint(field << 3 | 2);
        self.varint(bytes.len() as u64);
        self.0.extend(bytes);
    }
}

#[derive(Default)]
struct Writer {
    profile: Message,
    strings: u64,
    locations: BTreeMap<String, u64>,
}

impl Writer {
    fn string(&mut self, text: &str) -> u64 {
        self.profile.nest(6, text.as_bytes());
        self.strings += 1;
        self.strings - 1
    }

    /// Each location has a function of its own, with the same ID.
    fn location(&mut self, name: String, site: &Site) -> u64 {
        if let Some(&id) = self.locations.get(&name) {
            return id;
        }
        let (file, line) = match site {
            Site::Source { file, line, .. } => (self.string(file), u64::from(*line)),
            _ => (0, 0),
        };
        let id = self.locations.len() as u64 + 1;
        let function = Message::numbers(&[(1, id), (2, self.string(&name)), (4, file)]);
        self.profile.nest(5, &function.0);
        let mut location = Message::numbers(&[(1, id)]);
        location.nest(4, &Message::numbers(&[(1, id), (2, line)]).0);
        self.profile.nest(4, &location.0);
        self.locations.insert(name, id);
        id
    }
}

impl Profile {
    /// The bytes of a file for `go tool pprof` and its like. Each sample's stack is the waiter's line,
    /// called from the holder's, so the flat figures rank waiters and the cumulative ones holders.
    pub fn to_pprof(&self) -> Vec<u8> {
        let mut writer = Writer::default();
        writer.string("");
        for (kind, unit) in [("contentions", "count"), ("delay", "nanoseconds")] {
            let fields = [(1, writer.string(kind)), (2, writer.string(unit))];
            writer.profile.nest(1, &Message::numbers(&fields).0);
        }
        for row in &self.rows {
            let waiter = writer.location(format!("waits at {}", row.waiter), &row.waiter);
            let holder = writer.location(format!("held from {}", row.holder), &row.holder);
            let nanos = row.time.as_nanos().min(i64::MAX as u128) as u64;
            let sample = Message::numbers(&[(1, waiter), (1, holder), (2, row.waits), (2, nanos)]);
            writer.profile.nest(2, &sample.0);
        }
        writer.profile.0
    }
}

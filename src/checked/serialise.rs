//! The report's stored form, which [`Report`] describes.

use serde::ser::{Serialize, SerializeStruct, Serializer};

use super::report::{Holder, LockReport, Report, SiteReport, Waiter};
use crate::caller::Site;

const VERSION: u32 = 1;

struct Place(Site);

macro_rules! structs {
    ($($type:ident($it:ident) { $($field:ident: $value:expr),+ $(,)? })+) => {$(
        impl Serialize for $type {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let ($it, count) = (self, [$(stringify!($field)),+].len());
                let mut fields = serializer.serialize_struct(stringify!($type), count)?;
                $(fields.serialize_field(stringify!($field), &$value)?;)+
                fields.end()
            }
        }
    )+};
}

structs! {
    Report(it) { version: VERSION, locks: it.locks[..] }
    LockReport(it) {
        name: it.name[..],
        alive: it.alive,
        dropped: it.dropped,
        holders: it.holders[..],
        waiters: it.waiters[..],
        acquisitions: it.acquisitions,
        contended: it.contended,
        total_wait: it.total_wait.as_secs_f64(),
        longest_wait: it.longest_wait.as_secs_f64(),
        total_hold: it.total_hold.as_secs_f64(),
        longest_hold: it.longest_hold.as_secs_f64(),
        longest_hold_site: it.longest_hold_site.map(Place),
        sites: it.sites[..],
    }
    SiteReport(it) {
        site: Place(it.site),
        contended: it.contended,
        total_wait: it.total_wait.as_secs_f64(),
    }
    Holder(it) {
        lock_id: it.lock_id,
        thread_id: it.thread_id,
        thread_name: it.thread_name.as_deref(),
        site: Place(it.site),
        held_for: it.held_for.as_secs_f64(),
        exclusive: it.exclusive,
    }
    Waiter(it) {
        lock_id: it.lock_id,
        thread_id: it.thread_id,
        thread_name: it.thread_name.as_deref(),
        site: Place(it.site),
        waited_for: it.waited_for.as_secs_f64(),
        exclusive: it.exclusive,
        timed: it.timed,
    }
    Place(it) { file: it.0.file(), line: it.0.line(), column: it.0.column() }
}

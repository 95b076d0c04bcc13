//! Another process's memory, read a page at a time.

use std::fs::File;
use std::os::unix::fs::FileExt;

use rustc_hash::FxHashMap;

/// No page is smaller, so one of these is readable either whole or not at all.
const PAGE: u64 = 4096;

pub struct Memory {
    file: File,
    pages: FxHashMap<u64, Option<Vec<u8>>>,
}

impl Memory {
    pub fn open(thread: u32) -> Option<Self> {
        Some(Self {
            file: File::open(format!("/proc/{thread}/mem")).ok()?,
            pages: FxHashMap::default(),
        })
    }

    /// Makes later reads see the present.
    pub fn forget(&mut self) {
        self.pages.clear();
    }

    pub fn bytes<const N: usize>(&mut self, address: u64) -> Option<[u8; N]> {
        let (mut bytes, mut done) = ([0; N], 0);
        while done < N {
            let at = address.checked_add(done as u64)?;
            let page = self.pages.entry(at / PAGE).or_insert_with(|| {
                let mut page = vec![0; PAGE as usize];
                let read = self.file.read_exact_at(&mut page, at - at % PAGE);
                read.is_ok().then_some(page)
            });
            let rest = &page.as_ref()?[(at % PAGE) as usize..];
            let length = rest.len().min(N - done);
            bytes[done..][..length].copy_from_slice(&rest[..length]);
            done += length;
        }
        Some(bytes)
    }

    pub fn word(&mut self, address: u64) -> Option<u64> {
        self.bytes(address).map(u64::from_le_bytes)
    }
}

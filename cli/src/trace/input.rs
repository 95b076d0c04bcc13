//! Turns a stream of bytes in any usual encoding into lines, in a buffer of fixed size.

use std::io::{self, ErrorKind, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

/// In bytes. Room for `strace -s 1000000`, whose escapes take four bytes each.
const LONGEST_LINE: usize = 4 << 20;
/// In bytes. Small enough to be parsed while it is still in the cache.
const CHUNK: usize = 128 << 10;

fn invalid(why: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}

/// Gives UTF-8 without a byte-order mark. Bytes that are not UTF-8 pass through.
fn decode(mut source: impl Read) -> io::Result<impl Read> {
    let mut head = Vec::new();
    source.by_ref().take(4).read_to_end(&mut head)?;
    let missing_mark: &[u8] = match head[..] {
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd] | [0xfd, b'7', b'z', b'X'] => {
            return Err(invalid("it is compressed: unpack it into `--log -`".into()));
        }
        [0xff, 0xfe, 0, 0] | [0, 0, 0xfe, 0xff] => {
            return Err(invalid("it is UTF-32: save it as UTF-8".into()));
        }
        [(1..), 0, (1..), 0] => &[0xff, 0xfe],
        [0, (1..), 0, (1..)] => &[0xfe, 0xff],
        _ => &[],
    };
    Ok(DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(missing_mark.chain(io::Cursor::new(head)).chain(source)))
}

/// Calls `each` with every line that is not empty, and its number. LF, CRLF and CR all end a line.
pub fn for_each_line(source: impl Read, mut each: impl FnMut(&[u8], u64)) -> io::Result<()> {
    let mut source = decode(source)?;
    let mut buffer = vec![0; LONGEST_LINE + CHUNK];
    let (mut kept, mut number, mut after_cr) = (0, 1, false);
    loop {
        let filled = match source.read(&mut buffer[kept..kept + CHUNK]) {
            Ok(0) => break,
            Ok(read) => kept + read,
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            Err(error) => return Err(error),
        };
        let mut start = 0;
        for end in memchr::memchr2_iter(b'\n', b'\r', &buffer[kept..filled]).map(|at| at + kept) {
            if end > start {
                each(&buffer[start..end], number);
            }
            number += u64::from(!(after_cr && end == start && buffer[end] == b'\n'));
            after_cr = buffer[end] == b'\r';
            start = end + 1;
        }
        if start > 0 {
            buffer.copy_within(start..filled, 0);
        }
        kept = filled - start;
        if kept > LONGEST_LINE {
            return Err(invalid(format!(
                "line {number} is longer than {} MiB: is this an strace log?",
                LONGEST_LINE >> 20
            )));
        }
    }
    if kept > 0 {
        each(&buffer[..kept], number);
    }
    Ok(())
}

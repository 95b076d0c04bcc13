//! Loopback TCP connections with both ends in this process. A message is a request's number.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Descriptors to allow for the listener and for those that the process already has.
const SPARE_DESCRIPTORS: usize = 64;

pub(super) struct Connection {
    client: TcpStream,
    server: TcpStream,
}

/// Makes `count` connections, and listens only meanwhile.
pub(super) fn connect(count: usize) -> io::Result<Vec<Connection>> {
    allow_descriptors((2 * count + SPARE_DESCRIPTORS) as libc::rlim_t)?;
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    let connect_one = |_| {
        let client = TcpStream::connect(listener.local_addr()?)?;
        let server = loop {
            let (server, peer) = listener.accept()?;
            if peer == client.local_addr()? {
                break server;
            }
        };
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        Ok(Connection { client, server })
    };
    (0..count).map(connect_one).collect()
}

fn allow_descriptors(needed: libc::rlim_t) -> io::Result<()> {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    if needed > hard {
        let cause = format!("the cell needs {needed} descriptors, and `ulimit -Hn` is {hard}");
        return Err(io::Error::other(cause));
    }
    Ok(setrlimit(Resource::RLIMIT_NOFILE, soft.max(needed), hard)?)
}

impl Connection {
    /// Sends a request from the client's end, and waits for its reply.
    pub fn ask(&self, number: u64) -> io::Result<()> {
        let mut message = number.to_ne_bytes();
        (&self.client).write_all(&message)?;
        (&self.client).read_exact(&mut message)?;
        if message != number.to_ne_bytes() {
            return Err(ErrorKind::InvalidData.into());
        }
        Ok(())
    }

    /// Answers requests at the server's end until the connection closes. Returns how many.
    pub fn answer(&self, handle: impl Fn(u64)) -> io::Result<u64> {
        let (mut message, mut answered) = ([0; 8], 0);
        loop {
            match (&self.server).read_exact(&mut message) {
                Err(error) if error.kind() == ErrorKind::UnexpectedEof => return Ok(answered),
                other => other?,
            }
            handle(u64::from_ne_bytes(message));
            (&self.server).write_all(&message)?;
            answered += 1;
        }
    }

    /// Ends any read at either end.
    pub fn close(&self) {
        // It fails only if the other end's thread has closed the connection already.
        let _ = self.server.shutdown(Shutdown::Both);
    }
}

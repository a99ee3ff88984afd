//! A link to a node on loopback that counts what the node sends, and can hold it back.

use std::io::{self, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;

pub struct Relay {
    /// What to dial in place of the node's own address.
    pub address: String,
    passed: Arc<AtomicU64>,
}

impl Relay {
    /// Once `limit` bytes have come from the node, nothing more of it gets through.
    pub fn to(node: &str, limit: u64) -> Self {
        let port: u16 = node.split('/').nth(4).unwrap().parse().unwrap();
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
        let address = format!("/ip4/127.0.0.1/tcp/{}", listener.local_addr().unwrap().port());
        let passed = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&passed);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let counter = Arc::clone(&counter);
                thread::spawn(move || carry(client, port, &counter, limit));
            }
        });
        Self { address, passed }
    }

    pub fn passed(&self) -> u64 {
        self.passed.load(Ordering::SeqCst)
    }
}

fn carry(client: TcpStream, port: u16, passed: &AtomicU64, limit: u64) -> io::Result<()> {
    let node = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    [&client, &node].into_iter().try_for_each(|stream| stream.set_nodelay(true))?;
    thread::scope(|scope| {
        scope.spawn(|| {
            io::copy(&mut &client, &mut &node).ok();
            node.shutdown(Shutdown::Both)
        });
        let mut buffer = [0; 16_384];
        while passed.load(Ordering::SeqCst) < limit {
            let length = (&node).read(&mut buffer)?;
            if length == 0 {
                return client.shutdown(Shutdown::Both);
            }
            passed.fetch_add(length as u64, Ordering::SeqCst);
            (&client).write_all(&buffer[..length])?;
        }
        Ok(())
    })
}

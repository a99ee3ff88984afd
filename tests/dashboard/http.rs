//! Just enough of an HTTP client, which leaves every header to the test.

use std::io::{self, Write};
use std::net::TcpStream;

use crate::harness::{Network, text, wait_for};

pub struct Site {
    /// `HOST:PORT`.
    pub address: String,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    head: String,
    pub body: String,
}

impl Answer {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }
}

impl Site {
    pub fn of(net: &Network) -> Self {
        Self::at(text(&net.regtest("status")["dashboard"]["url"]))
    }

    pub fn at(url: &str) -> Self {
        Self { address: url.strip_prefix("http://").unwrap().trim_end_matches('/').into() }
    }

    pub fn request(&self, method: &str, path: &str, host: &str) -> Answer {
        let mut stream = TcpStream::connect(&self.address).unwrap();
        let request = format!("{method} {path} HTTP/1.1\r\nHost: {host}\r\n\r\n");
        stream.write_all(request.as_bytes()).unwrap();
        let answer = io::read_to_string(stream).unwrap();
        let (head, body) = answer.split_once("\r\n\r\n").unwrap();
        Answer { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    /// Asks again if a service was too slow, as on a busy machine it can be.
    #[track_caller]
    pub fn get(&self, path: &str) -> Answer {
        wait_for(path, || {
            Some(self.request("GET", path, &self.address))
                .filter(|it| !it.body.contains("silent for"))
        })
    }

    /// Checks the status, and that the body has every part.
    #[track_caller]
    pub fn expect(&self, path: &str, status: u16, parts: &[&str]) -> String {
        let answer = self.get(path);
        assert_eq!(answer.status, status, "{path}: {}", answer.body);
        for part in parts {
            assert!(answer.body.contains(part), "{path} lacks `{part}`: {}", answer.body);
        }
        answer.body
    }

    /// Waits until the body has every part.
    #[track_caller]
    pub fn await_parts(&self, path: &str, parts: &[&str]) -> String {
        wait_for(&format!("{path} to show {parts:?}"), || {
            Some(self.get(path).body).filter(|body| parts.iter().all(|part| body.contains(part)))
        })
    }
}

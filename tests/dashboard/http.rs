//! Just enough of an HTTP client, which leaves every header to the test.

use std::io::{self, BufRead, BufReader, Write};
use std::net::TcpStream;
use std::process::{Child, Stdio};

use crate::harness::{Network, Pulsar, text, wait_for};

pub struct Site {
    /// `HOST:PORT`.
    pub address: String,
}

/// A process that ends when this is dropped.
pub struct Running(pub Child);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.kill().ok();
        self.0.wait().ok();
    }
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

    /// Starts a dashboard for this participant.
    pub fn serve(pulsar: &Pulsar) -> (Self, Running) {
        let mut command = pulsar.command("dashboard --set dashboard.listen=127.0.0.1:0");
        let mut dashboard = Running(command.stderr(Stdio::piped()).spawn().unwrap());
        let mut greeting = String::new();
        BufReader::new(dashboard.0.stderr.as_mut().unwrap()).read_line(&mut greeting).unwrap();
        (Self::at(greeting.split_whitespace().last().unwrap()), dashboard)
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

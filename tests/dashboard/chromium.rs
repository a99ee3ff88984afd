//! Headless Chromium, driven through the DevTools protocol on a pipe.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;
use std::{env, thread};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::wait_until;

const DEADLINE: Duration = Duration::from_secs(240);

const FLAGS: [&str; 11] = [
    "--headless",
    "--remote-debugging-pipe",
    "--hide-scrollbars",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
];

pub struct Chromium {
    process: Child,
    messages: Receiver<Value>,
    calls: u64,
    /// That of its one tab.
    session: Option<Value>,
    /// What the pages have put on the console, such as breaches of their security policy.
    pub complaints: Vec<Value>,
    _profile: TempDir,
}

impl Chromium {
    /// Absent if there is none on the `PATH`.
    pub fn start() -> Option<Self> {
        let path = env::var_os("PATH")?;
        let exe =
            env::split_paths(&path).map(|dir| dir.join("chromium")).find(|exe| exe.exists())?;
        let profile = TempDir::new().unwrap();
        // It expects the pipe on descriptors 3 and 4, and ends when that closes.
        let mut command = Command::new("sh");
        command.args(["-c", r#"exec "$@" 3<&0 4>&1 >/dev/null 2>&1"#, "sh"]).arg(exe).args(FLAGS);
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        // It does not start as root with its sandbox on.
        command.args(rustix::process::geteuid().is_root().then_some("--no-sandbox"));
        command.arg("about:blank").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut process = command.spawn().unwrap();

        let (sender, messages) = mpsc::channel();
        let output = BufReader::new(process.stdout.take().unwrap());
        thread::spawn(move || {
            for message in output.split(0).map_while(Result::ok) {
                sender.send(serde_json::from_slice(&message).unwrap_or_default()).ok();
            }
        });
        let complaints = Vec::new();
        let mut it =
            Self { process, messages, calls: 0, session: None, complaints, _profile: profile };
        let tab = it.call("Target.createTarget", json!({"url": "about:blank"}))["targetId"].take();
        let mut attached =
            it.call("Target.attachToTarget", json!({"targetId": tab, "flatten": true}));
        it.session = Some(attached["sessionId"].take());
        it.call("Log.enable", json!({}));
        Some(it)
    }

    #[track_caller]
    pub fn call(&mut self, method: &str, params: Value) -> Value {
        self.try_call(method, params).unwrap_or_else(|error| panic!("{method}: {error}"))
    }

    fn try_call(&mut self, method: &str, params: Value) -> Result<Value, Value> {
        self.calls += 1;
        let mut call = json!({"id": self.calls, "method": method, "params": params});
        if let Some(session) = &self.session {
            call["sessionId"] = session.clone();
        }
        self.process.stdin.as_ref().unwrap().write_all(format!("{call}\0").as_bytes()).unwrap();
        loop {
            let mut message =
                self.messages.recv_timeout(DEADLINE).expect("an answer from Chromium");
            if message["id"] == self.calls {
                return message.get_mut("result").map(Value::take).ok_or(message);
            } else if message["method"] == "Log.entryAdded" {
                self.complaints.push(message["params"]["entry"].take());
            }
        }
    }

    /// Null while the page is being replaced.
    pub fn evaluate(&mut self, expression: &str) -> Value {
        let answer = self.try_call("Runtime.evaluate", json!({"expression": expression}));
        answer.map_or(Value::Null, |mut answer| answer["result"]["value"].take())
    }

    /// Waits until the page has loaded and the condition holds.
    #[track_caller]
    pub fn wait(&mut self, condition: &str) {
        let loaded = format!("document.readyState == 'complete' && !!({condition})");
        wait_until(condition, || self.evaluate(&loaded) == true);
    }

    #[track_caller]
    pub fn open(&mut self, url: &str) {
        self.call("Page.navigate", json!({"url": url}));
        self.wait(&format!("location.href == '{url}'"));
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        // Waiting closes the pipe.
        self.process.wait().ok();
    }
}

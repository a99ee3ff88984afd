//! Stands between a service and Bitcoin's RPC, on loopback, to fake what is hard to cause.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, OnceLock};
use std::thread;

use parking_lot::Mutex;
use pulsar_mainchain::{Client, Error};
use serde_json::{Value, json};

use crate::harness::{Network, Service, wait_until};

pub enum Answer {
    Result(Value),
    Error(i32, String),
    Http(u16),
    HangUp,
    /// Nothing, until the caller gives up.
    Silence,
}

pub struct Call {
    pub method: String,
    pub params: Vec<Value>,
    pub core: Client,
}

impl Call {
    pub fn forward(&self) -> Answer {
        match self.core.call(&self.method, &self.params) {
            Ok(result) => Answer::Result(result),
            Err(Error::Rpc { code, message }) => Answer::Error(code, message),
            Err(_) => Answer::HangUp,
        }
    }

    /// The real answer, with its result changed if this is a call of `method`.
    pub fn edit(&self, method: &str, change: impl FnOnce(&mut Value)) -> Answer {
        let mut answer = self.forward();
        if let Answer::Result(result) = &mut answer
            && self.method == method
        {
            change(result);
        }
        answer
    }
}

type Rule = Arc<dyn Fn(&Call) -> Answer + Send + Sync>;

pub struct Proxy(Arc<Mutex<Rule>>);

impl Proxy {
    /// Restarts the anchor of participant 0 behind a proxy that forwards everything. Its node and
    /// bridge, which are running, keep the direct address.
    pub fn install(net: &Network) -> Self {
        Self::install_before(net, Service::Anchor(0))
    }

    /// The same for any one service.
    pub fn install_before(net: &Network, service: Service) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let rule = Arc::new(Mutex::new(Arc::new(Call::forward) as Rule));
        let (shared, core) = (Arc::downgrade(&rule), net.bitcoin_client().clone());
        thread::spawn(move || {
            for stream in listener.incoming().flatten() {
                let Some(rule) = shared.upgrade() else { break };
                let (rule, core) = (rule.lock().clone(), core.clone());
                thread::spawn(move || serve(stream, &rule, core));
            }
        });
        let index = match service {
            Service::Bitcoin => panic!("Bitcoin does not call itself"),
            Service::Node(i)
            | Service::Anchor(i)
            | Service::Bridge(i)
            | Service::Participant(i) => i,
        };
        net.node(index).configure("bitcoin.rpc_url", url);
        net.restart(service);
        Self(rule)
    }

    /// Returns once no call is under way by the rule before.
    pub fn set(&self, rule: impl Fn(&Call) -> Answer + Send + Sync + 'static) {
        let before = std::mem::replace(&mut *self.0.lock(), Arc::new(rule));
        wait_until("calls under way to end", || Arc::strong_count(&before) == 1);
    }

    pub fn heal(&self) {
        self.set(Call::forward);
    }

    /// Keeps the calls that `matches` waiting until the result is dropped, and forwards them then.
    /// `matches` is also told how many calls have been kept waiting so far.
    pub fn withhold(
        &self,
        matches: impl Fn(&Call, usize) -> bool + Send + Sync + 'static,
    ) -> Withheld {
        let gate = Arc::new(Gate::default());
        let withheld = Withheld(gate.clone());
        self.set(move |call| {
            if matches(call, gate.methods.lock().len()) {
                gate.methods.lock().push(call.method.clone());
                gate.opened.wait();
            }
            call.forward()
        });
        withheld
    }
}

#[derive(Default)]
struct Gate {
    methods: Mutex<Vec<String>>,
    opened: OnceLock<()>,
}

pub struct Withheld(Arc<Gate>);

impl Withheld {
    /// Returns once a call of `method` is being kept waiting.
    #[track_caller]
    pub fn await_call(&self, method: &str) {
        wait_until(method, || self.0.methods.lock().iter().any(|held| held == method));
    }
}

impl Drop for Withheld {
    fn drop(&mut self) {
        self.0.opened.set(()).ok();
    }
}

fn serve(stream: TcpStream, rule: &Rule, core: Client) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    stream.by_ref().lines().map_while(Result::ok).find(String::is_empty);
    let mut values = serde_json::Deserializer::from_reader(&mut stream).into_iter::<Value>();
    let Some(request) = values.next().transpose()? else { return Ok(()) };
    // The rule sees each call of a batch. One that gets no answer takes the whole batch with it.
    let calls = request.as_array().map_or(std::slice::from_ref(&request), Vec::as_slice);
    let answers = calls.iter().map(|call| {
        let method = call["method"].as_str().unwrap().to_owned();
        let (id, params) = (&call["id"], call["params"].as_array().unwrap().clone());
        match rule(&Call { method, params, core: core.clone() }) {
            Answer::Result(result) => Ok(json!({"id": id, "result": result})),
            Answer::Error(code, message) => {
                Ok(json!({"id": id, "error": {"code": code, "message": message}}))
            }
            failure => Err(failure),
        }
    });
    let (status, body) = match answers.collect::<Result<Value, _>>() {
        Ok(answers) if request.is_array() => (200, answers.to_string()),
        Ok(one) => (if one[0]["error"].is_null() { 200 } else { 500 }, one[0].to_string()),
        Err(Answer::Http(status)) => (status, String::new()),
        Err(Answer::Silence) => return stream.read_to_end(&mut Vec::new()).map(drop),
        Err(_) => return Ok(()),
    };
    let reply = format!("HTTP/1.1 {status} X\r\nContent-Length: {}\r\n\r\n{body}", body.len());
    stream.get_mut().write_all(reply.as_bytes())
}

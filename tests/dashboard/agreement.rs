//! `pulsar status`, `pulsar doctor`, the dashboard and the metrics agree on what is an alarm.

use std::{fs, thread};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use super::http::Site;
use crate::harness::{Network, Service, text, wait_until};

/// Whether each of the four raises an alarm because this service of `node0` is down. They are asked
/// at once, because each waits for a hung service until its timeout.
fn alarms(net: &Network, site: &Site, service: &str) -> [bool; 4] {
    let pulsar = net.node(0);
    let is_outage = |message: &Value| {
        let rest = text(message).strip_prefix(&format!("the {service} ")).unwrap_or_default();
        rest.starts_with("is not running") || rest.starts_with("does not answer")
    };
    let status = || pulsar.json("status")["alarms"].as_array().unwrap().iter().any(is_outage);
    let doctor = || {
        let output = pulsar.command("doctor --json").output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let mut checks = report["checks"].as_array().unwrap().iter();
        let has_failed = checks.any(|it| it["result"] == "failed" && is_outage(&it["message"]));
        assert!(!has_failed || output.status.code() == Some(1), "{report:#}");
        has_failed
    };
    let shows = |path, part: String| site.request("GET", path, &site.address).body.contains(&part);
    let banner = format!("\"notice alarm\"><strong>{service} alarm</strong>The {service} does not");
    let sample = format!("{{service=\"{service}\",severity=\"alarm\",kind=\"unreachable\"}} 1\n");
    thread::scope(|scope| {
        let asked = [
            scope.spawn(status),
            scope.spawn(doctor),
            scope.spawn(|| shows("/alarms", banner)),
            scope.spawn(|| shows("/metrics", sample)),
        ];
        asked.map(|thread| thread.join().unwrap())
    })
}

/// A service of `node0` that hangs until this is dropped.
struct Suspended(Pid);

impl Suspended {
    fn new(net: &Network, service: &str) -> Self {
        let pid = fs::read_to_string(net.dir().join(format!("run/node0-{service}.pid"))).unwrap();
        let pid = Pid::from_raw(pid.trim().parse().unwrap()).unwrap();
        kill_process(pid, Signal::STOP).unwrap();
        Self(pid)
    }
}

impl Drop for Suspended {
    fn drop(&mut self) {
        kill_process(self.0, Signal::CONT).ok();
    }
}

#[test]
fn a_stopped_or_hung_node_or_bridge_is_an_alarm_in_all_four() {
    let net = Network::with("--nodes 1 --manual");
    let site = Site::of(&net);
    for (name, service) in [("node", Service::Node(0)), ("bridge", Service::Bridge(0))] {
        let await_no_alarm = || wait_until("no alarm", || alarms(&net, &site, name) == [false; 4]);
        await_no_alarm();

        let suspended = Suspended::new(&net, name);
        assert_eq!(alarms(&net, &site, name), [true; 4], "a hung {name}");
        drop(suspended);
        await_no_alarm();

        net.stop(service);
        assert_eq!(alarms(&net, &site, name), [true; 4], "a stopped {name}");
        net.up();
    }

    // Without its tokens, the directory is that of a participant who has never run a bridge.
    net.stop(Service::Bridge(0));
    for token in [pulsar_proto::ADMIN_COOKIE, pulsar_proto::READ_ONLY_COOKIE] {
        fs::remove_file(net.node(0).dir().join("bridge").join(token)).unwrap();
    }
    assert_eq!(alarms(&net, &site, "bridge"), [false; 4], "a bridge that is not run");
    site.expect("/alarms", 200, &["bridge warning"]);

    // With a swap, it is that of a restored backup, and the swap's deadline may be near. Stopping
    // the other services as well must not hide that.
    fs::write(net.node(0).dir().join("bridge/swaps/0011223344556677.json"), "{}").unwrap();
    assert_eq!(alarms(&net, &site, "bridge"), [true; 4], "a restored bridge with a swap");
    net.stop(Service::Anchor(0));
    net.stop(Service::Node(0));
    assert_eq!(alarms(&net, &site, "bridge"), [true; 4], "a shut-down bridge with a swap");
}

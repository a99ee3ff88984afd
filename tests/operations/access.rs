//! Tokens and TLS, with every "other machine" on loopback.

use std::fs;
use std::path::Path;
use std::process::Command;

use futures::stream;
use prost::Message;
use prost_types::FileDescriptorSet;
use prost_types::method_options::IdempotencyLevel;
use pulsar_proto::{ADMIN_COOKIE, DESCRIPTORS, READ_ONLY_COOKIE, Target};
use serde_json::json;
use tokio::runtime::Runtime;
use tonic::transport::{Certificate, Channel, ClientTlsConfig, Endpoint};
use tonic::{Code, Request};
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;
use tonic_prost::ProstCodec;
use tonic_reflection::pb::v1::ServerReflectionRequest;
use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;
use tonic_reflection::pb::v1::server_reflection_response::MessageResponse;

use super::{Running, assert_refused, await_ready, complete_a_swap, output_of, shell_blocks};
use crate::harness::{Network, Pulsar, Service, text, wait_until};

const STANDARD_METHODS: [&str; 4] = [
    "/grpc.health.v1.Health/Check",
    "/grpc.health.v1.Health/Watch",
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
];

/// Makes `node.pem` and `node.key` for 127.0.0.1, by the manual's command.
pub fn make_certificate(dir: &Path) {
    let recipe = shell_blocks("docs/api.md").into_iter().find(|block| block.contains("openssl"));
    let recipe = recipe.unwrap().replace("DNS:node.example.org", "IP:127.0.0.1");
    output_of(Command::new("sh").args(["-ec", &recipe]).current_dir(dir));
}

/// Restarts a service of a participant with a TLS listener, and returns its address.
fn offer_tls(net: &Network, index: usize, name: &str) -> String {
    let (pulsar, part) = (net.node(index), format!("node{index}/{name}"));
    pulsar.configure(&format!("{name}.tls.listen"), "127.0.0.1:0");
    pulsar.configure(&format!("{name}.tls.certificate_file"), "../node.pem");
    pulsar.configure(&format!("{name}.tls.key_file"), "../node.key");
    net.regtest(&format!("stop {part}"));
    net.regtest(&format!("start {part}"));
    let log = fs::read_to_string(net.dir().join(format!("logs/node{index}-{name}.log"))).unwrap();
    let (_, rest) = log.rsplit_once("listening with TLS address=").unwrap();
    rest.split_whitespace().next().unwrap().into()
}

fn use_remote(client: &Pulsar, name: &str, address: &str, cookie: &str) {
    client.configure(&format!("remote.{name}.address"), address);
    client.configure(&format!("remote.{name}.ca_file"), "../node.pem");
    client.configure(&format!("remote.{name}.cookie_file"), cookie);
}

/// The path of each method that a process serves, and whether it is marked free of side effects.
fn methods_of(process: &str) -> Vec<(String, bool)> {
    let mut methods = Vec::from(STANDARD_METHODS.map(|path| (path.to_owned(), true)));
    let files = FileDescriptorSet::decode(DESCRIPTORS).unwrap().file;
    for service in files.iter().flat_map(|file| &file.service) {
        let server = match service.name() {
            "Node" | "Producer" | "BitcoinFeed" => "node",
            "Anchor" => "anchor",
            "Bridge" => "bridge",
            "Maker" => "the public",
            other => panic!("say here which process serves {other}"),
        };
        methods.extend(service.method.iter().filter(|_| server == process).map(|method| {
            let level = method.options.as_ref().map(|options| options.idempotency_level());
            let path = format!("/pulsar.v1.{}/{}", service.name(), method.name());
            (path, level == Some(IdempotencyLevel::NoSideEffects))
        }));
    }
    methods
}

/// Calls any method with an empty message.
async fn call(channel: &Channel, path: &str, authorization: Option<&str>) -> Code {
    let mut request = Request::new(stream::iter([()]));
    if let Some(value) = authorization {
        request.metadata_mut().insert("authorization", value.parse().unwrap());
    }
    let mut client = tonic::client::Grpc::new(channel.clone());
    client.ready().await.unwrap();
    let answer = client.streaming(request, path.parse().unwrap(), ProstCodec::<(), ()>::default());
    answer.await.map_or_else(|status| status.code(), |_| Code::Ok)
}

#[test]
fn every_method_needs_a_token_and_the_read_only_one_changes_nothing() {
    let net = Network::with("--manual --nodes 1");
    make_certificate(net.dir());
    let authority = Certificate::from_pem(fs::read(net.dir().join("node.pem")).unwrap());
    let read = |process: &str, file| {
        fs::read_to_string(net.node(0).dir().join(process).join(file)).unwrap()
    };
    let runtime = Runtime::new().unwrap();
    for (process, neighbour) in [("node", "anchor"), ("anchor", "bridge"), ("bridge", "node")] {
        let secure = Endpoint::new(format!("https://{}", offer_tls(&net, 0, process))).unwrap();
        let secure = secure.tls_config(ClientTlsConfig::new().ca_certificate(authority.clone()));
        let plain = Endpoint::new(format!("http://{}", read(process, "endpoint")));
        let bearer = |process, cookie| format!("Bearer {}", read(process, cookie));
        let (admin, reader) = (bearer(process, ADMIN_COOKIE), bearer(process, READ_ONLY_COOKIE));
        let (foreign, longer) = (bearer(neighbour, ADMIN_COOKIE), format!("{admin}0"));
        let wrong = ["", "Bearer", &foreign, &longer, &admin[..admin.len() - 1], &admin[7..]];

        for endpoint in [plain.unwrap(), secure.unwrap()] {
            runtime.block_on(async {
                let channel = endpoint.connect().await.unwrap();
                for (path, is_read_only) in methods_of(process) {
                    for token in wrong.map(Some).into_iter().chain([None]) {
                        let code = call(&channel, &path, token).await;
                        assert_eq!(code, Code::Unauthenticated, "{path} with {token:?}");
                    }
                    for (token, is_allowed) in [(&reader, is_read_only), (&admin, true)] {
                        let code = call(&channel, &path, Some(token)).await;
                        assert_eq!(code != Code::PermissionDenied, is_allowed, "{path}: {code}");
                        assert!(![Code::Unauthenticated, Code::Unimplemented].contains(&code));
                    }
                }
            });
        }
        runtime.block_on(assert_healthy_and_described(&net.node(0).dir().join(process)));
    }
}

async fn assert_healthy_and_described(dir: &Path) {
    let connection = Target::Local(dir.into()).connect().unwrap();
    let health = HealthClient::new(connection.clone()).check(HealthCheckRequest::default()).await;
    assert_eq!(health.unwrap().into_inner().status(), ServingStatus::Serving);

    let message_request = Some(MessageRequest::FileContainingSymbol("pulsar.v1.Node".into()));
    let request = stream::iter([ServerReflectionRequest { message_request, host: String::new() }]);
    let answers = ServerReflectionClient::new(connection).server_reflection_info(request).await;
    let answer = answers.unwrap().into_inner().message().await.unwrap().unwrap().message_response;
    assert!(matches!(answer, Some(MessageResponse::FileDescriptorResponse(_))), "{answer:?}");
}

/// The read-only token is safe only if no method that acts is marked as one that reads.
#[test]
fn only_methods_that_read_are_marked_so() {
    let methods = ["node", "anchor", "bridge"].into_iter().flat_map(methods_of);
    for (path, _) in methods.filter(|(path, marked)| *marked && path.starts_with("/pulsar")) {
        let name = path.rsplit('/').next().unwrap();
        let verbs = ["Get", "List", "Watch", "Estimate", "Audit", "Prove"];
        assert!(verbs.iter().any(|verb| name.starts_with(verb)), "{path}");
    }
}

#[test]
fn an_anchor_a_bridge_and_commands_use_services_on_other_machines() {
    let net = Network::start();
    make_certificate(net.dir());
    let node = offer_tls(&net, 1, "node");
    // The second machine takes the wallet, the anchor and the bridge.
    let second = Pulsar::at(net.dir().join("second"));
    fs::create_dir(second.dir()).unwrap();
    net.stop(Service::Anchor(1));
    net.stop(Service::Bridge(1));
    for file in ["pulsar.toml", "network.toml"] {
        fs::copy(net.node(1).dir().join(file), second.dir().join(file)).unwrap();
    }
    fs::rename(net.node(1).dir().join("wallet"), second.dir().join("wallet")).unwrap();
    use_remote(&second, "node", &node, "../node1/node/admin.cookie");
    assert_refused(&second, "run node", "another machine");
    let _running = Running::start(&mut second.command("run anchor bridge"), net.dir(), "second");
    await_ready(&second);
    complete_a_swap(&net, &second);
    second.json("anchor post");
    let height = net.mine(1);
    wait_until("Bitcoin to reach the node", || second.json("status")["bitcoin_height"] == height);
    assert!(!second.dir().join("node").exists());

    let watcher = Pulsar::at(net.dir().join("watcher"));
    watcher.json(&format!("init --network {}", net.dir().join("network.toml").display()));
    for name in ["node", "anchor", "bridge"] {
        let cookie = format!("../node0/{name}/{READ_ONLY_COOKIE}");
        use_remote(&watcher, name, &offer_tls(&net, 0, name), &cookie);
    }
    let running = json!({"node": "running", "anchor": "running", "bridge": "running"});
    assert_eq!(watcher.json("status")["services"], running);
    assert_refused(&watcher, "anchor post", ADMIN_COOKIE);
    let address = watcher.json("wallet address --btc")["address"].take();
    assert_refused(&watcher, &format!("wallet send --btc {} 1", text(&address)), ADMIN_COOKIE);

    // A payment that the token does not allow has surely not left, so it holds no coins.
    let own = watcher.json("wallet address")["address"].take();
    net.node(0).json(&format!("wallet send {} 2", text(&own)));
    net.generate(1);
    assert_refused(&watcher, &format!("wallet send {} 1", text(&own)), ADMIN_COOKIE);
    assert_eq!(watcher.json("wallet balance")["reserved_atoms"], "0");

    // A server with another certificate is never shown the token.
    make_certificate(watcher.dir());
    assert_refused(&watcher, "node status --set remote.node.ca_file=node.pem", "certificate");
}

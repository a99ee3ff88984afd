use super::*;

fn load(file: &str, environment: &[(&str, &str)], flags: &[&str]) -> Result<Config> {
    let dir = tempfile::tempdir().unwrap();
    std::fs::write(dir.path().join(CONFIG_FILE), file).unwrap();
    let environment = environment.iter().map(|&(name, value)| (name.into(), value.into()));
    let flags: Vec<_> = flags.iter().map(|flag| flag.parse().unwrap()).collect();
    Config::load(dir.path(), environment, &flags)
}

#[test]
fn flags_override_the_environment_which_overrides_the_file() {
    let config = load(
        "[anchor]\ninterval_seconds = 1\nmin_fee_rate = 1\nmax_fee_rate = 1",
        &[
            ("PULSAR_ANCHOR_MIN_FEE_RATE", "2"),
            ("PULSAR_ANCHOR_MAX_FEE_RATE", "2"),
            ("PULSAR_DIR", "x"),
        ],
        &["anchor.max_fee_rate=3", "node.peers=/ip4/127.0.0.1/tcp/1", "bitcoin.rpc_password=1234"],
    );
    let Config { anchor, node, bitcoin, .. } = config.unwrap();
    assert_eq!((anchor.interval_seconds, anchor.min_fee_rate, anchor.max_fee_rate), (1, 2, 3));
    assert_eq!(node.peers, ["/ip4/127.0.0.1/tcp/1"]);
    assert_eq!(bitcoin.rpc_password.unwrap(), "1234");
}

#[test]
fn an_unknown_key_is_named_wherever_it_is_set() {
    for (result, place) in [
        (load("[node]\n\nprodcue = false", &[], &[]), "line 3"),
        (load("", &[("PULSAR_NODE_PRODCUE", "false")], &[]), "PULSAR_NODE_PRODCUE"),
        (load("", &[], &["node.prodcue=false"]), "--set node.prodcue"),
    ] {
        let error = format!("{:#}", result.unwrap_err());
        assert!(error.contains(place) && error.ends_with("right one is `produce`"), "{error}");
    }
}

#[test]
fn a_private_api_without_tls_must_be_on_loopback() {
    for section in ["node", "anchor", "bridge"] {
        let with = |address| load(&format!("{section}.rpc = '{address}'"), &[], &[]);
        assert!(with("127.0.0.2:1").is_ok() && with("[::1]:1").is_ok());
        for address in ["0.0.0.0:1", "[::]:1"] {
            let error = with(address).unwrap_err().to_string();
            assert!(error.contains(&format!("add [{section}.tls]")), "{error}");
        }
    }
}

#[test]
fn every_key_takes_every_form_of_an_address_in_a_file_and_in_a_flag() {
    let maker = "f9308a019258c31049344f85f89d5229b531c845836f99b08601f113bce036f9";
    let settings = [
        ("node.rpc", "'AT'"),
        ("anchor.rpc", "'AT'"),
        ("bridge.rpc", "'AT'"),
        ("bridge.maker_listen", "'AT'"),
        ("bridge.maker", &format!("'{maker}@AT'")),
        ("bridge.makers", &format!("['{maker}@AT']")),
        ("dashboard.listen", "'AT'"),
        ("bitcoin.rpc_url", "'AT'"),
        ("node.listen", "['AT']"),
        ("node.peers", "['AT']"),
        ("node.tls", "{ listen = 'AT', certificate_file = 'a', key_file = 'b' }"),
        ("remote.node", "{ address = 'AT', ca_file = 'a', cookie_file = 'b' }"),
    ];
    let ip4 = ("127.0.0.1:7", "/ip4/127.0.0.1/tcp/7");
    let ip6 = ("[::1]:7", "/ip6/::1/tcp/7");
    for (form, (socket, multiaddress), dialled) in [
        (" 127.0.0.1:7 ", ip4, ip4.0),
        ("localhost:7", ip4, "localhost:7"),
        ("SCHEME://127.0.0.1:7/", ip4, ip4.0),
        ("/ip4/127.0.0.1/tcp/7/", ip4, ip4.0),
        ("[::1]:7", ip6, ip6.0),
        ("SCHEME://[::1]:7", ip6, ip6.0),
        ("/ip6/::1/tcp/7", ip6, ip6.0),
    ] {
        let lines = settings.map(|(key, value)| {
            let scheme = match key {
                "node.tls" | "remote.node" => "HTTPS",
                "node.listen" | "node.peers" => "tcp",
                _ => "http",
            };
            let is_bare_peer = key == "node.peers" && !form.contains('/');
            let form = if is_bare_peer { multiaddress } else { form };
            format!("{key} = {}", value.replace("AT", &form.replace("SCHEME", scheme)))
        });
        let flags = lines.each_ref().map(String::as_str);
        for config in [load(&lines.join("\n"), &[], &[]), load("", &[], &flags)] {
            let Config { node, anchor, bridge, dashboard, bitcoin, remote, .. } = config.unwrap();
            let (tls, takers) = (node.tls.unwrap().listen, bridge.maker_listen.unwrap());
            for listen in [node.rpc, anchor.rpc, bridge.rpc, dashboard.listen, tls, takers] {
                assert_eq!(listen.to_string(), socket);
            }
            assert_eq!([node.listen, node.peers], [[multiaddress]; 2]);
            assert_eq!(bitcoin.rpc_url.unwrap(), format!("http://{dialled}"));
            assert_eq!(bridge.makers, bridge.maker.as_slice());
            assert_eq!(bridge.maker.unwrap().to_string(), format!("{maker}@{dialled}"));
            assert_eq!(remote.node.unwrap().address, dialled);
        }
    }
    let error = load("node.rpc = 'example.org:7'", &[], &[]).unwrap_err();
    assert!(format!("{error:#}").contains("write an IP address or localhost"), "{error:#}");
}

#[test]
fn a_variable_that_hides_the_file_or_sets_nothing_is_remarked_on() {
    let variables = [
        ("PULSAR_ANCHOR_MIN_FEE_RATE", "2"),
        ("PULSAR_ANCHOR_MAX_FEE_RATE", "9"),
        ("PULSAR_ANCHOR_TARGET_BLOCKS", "3"),
        ("PULSAR_BITCON_RPC_URL", "x"),
        ("PULSAR_LOG_FORMAT", "json"),
    ];
    let config = load("[anchor]\nmin_fee_rate = 5\nmax_fee_rate = 9", &variables, &[]);
    let expected = [
        "PULSAR_ANCHOR_MIN_FEE_RATE overrides anchor.min_fee_rate in pulsar.toml",
        "PULSAR_BITCON_RPC_URL sets nothing; the nearest section is `bitcoin`",
    ];
    assert_eq!(config.unwrap().remarks, expected);
}

#[test]
fn the_template_shows_the_defaults_of_pruning_and_joining() {
    let template = Config::template().unwrap();
    assert!(template.contains("# prune = false") && template.contains("# sync = \"full\""));
    let uncommented = template.split_once('\n').unwrap().1.replace("\n# ", "\n");
    assert_eq!(load(&uncommented, &[], &[]).unwrap().node, Default::default());
    let node = load("", &[("PULSAR_NODE_SYNC", "snapshot")], &["node.prune=true"]).unwrap().node;
    assert_eq!((node.prune, node.sync), (true, pulsar_node::SyncMode::Snapshot));
}

#[test]
fn the_template_names_a_makers_keys_and_sets_none() {
    let template = Config::template().unwrap();
    let uncommented = template.split_once('\n').unwrap().1.replace("\n# ", "\n");
    assert_eq!(load(&uncommented, &[], &[]).unwrap().bridge, Default::default());
    let examples = uncommented.replace("\n# maker", "\nmaker").replace("\n# price", "\nprice");
    let bridge = load(&examples, &[], &[]).unwrap().bridge;
    assert!(bridge.maker_listen.is_some() && bridge.price_command.is_some());
}

#[test]
fn a_variable_lists_one_maker_or_several_and_a_bad_one_is_explained() {
    let key = "f9308a019258c31049344f85f89d5229b531c845836f99b08601f113bce036f9";
    let with = |value: &str| load("", &[("PULSAR_BRIDGE_MAKERS", value)], &[]);
    let makers = |value: &str| {
        Vec::from_iter(with(value).unwrap().bridge.makers.iter().map(ToString::to_string))
    };
    let [first, second] = ["a.test:1", "b.test:2"].map(|address| format!("{key}@{address}"));
    assert_eq!(makers(&format!("{key}@http://a.test:1/")), [first.as_str()]);
    assert_eq!(makers(&format!("['{first}', '{key}@/dns/b.test/tcp/2']")), [first, second]);
    for bad in ["a.test:1", "['a.test:1']"] {
        let error = with(bad).unwrap_err().to_string();
        assert!(error.contains("KEY@HOST:PORT"), "{error}");
    }
}

#[test]
fn a_broken_link_is_not_taken_for_a_file_of_defaults() {
    let dir = tempfile::tempdir().unwrap();
    std::os::unix::fs::symlink("unmounted", dir.path().join(CONFIG_FILE)).unwrap();
    let error = Config::load(dir.path(), [], &[]).unwrap_err().to_string();
    assert!(error.contains(CONFIG_FILE), "{error}");
}

#[test]
fn a_relative_path_starts_at_the_directory() {
    let config = load("bitcoin.cookie_file = 'a'\nregtest.clock_file = '/b'", &[], &[]).unwrap();
    let cookie = config.bitcoin.cookie_file.unwrap();
    assert!(cookie.is_absolute() && cookie.ends_with("a"));
    assert_eq!(config.regtest.clock_file.unwrap(), Path::new("/b"));
}

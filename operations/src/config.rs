//! `pulsar.toml`. Flags override the environment, which overrides the file.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use pulsar_health::Service;
use pulsar_proto::Remote;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use toml::Value;

use crate::error::{Error, Result};
use crate::{addresses, input};

/// The file of a participant's settings.
pub const CONFIG_FILE: &str = "pulsar.toml";

const SECTIONS: [&str; 7] =
    ["node", "bitcoin", "anchor", "bridge", "dashboard", "remote", "regtest"];

const HISTORY_KEYS: &str = "prune = false\n\
    # \"snapshot\" is faster, but trusts the majority of the stake that old blocks were valid.\n\
    sync = \"full\"\n";

/// Every section of `pulsar.toml`. `docs/configuration.md` describes the keys.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    /// The `[node]` section.
    pub node: pulsar_node::NodeConfig,
    /// The `[bitcoin]` section.
    pub bitcoin: pulsar_mainchain::Config,
    /// The `[anchor]` section.
    pub anchor: pulsar_anchor::Config,
    /// The `[bridge]` section.
    pub bridge: pulsar_bridge::Config,
    /// The `[dashboard]` section.
    pub dashboard: pulsar_dashboard::Config,
    /// The `[remote]` section.
    pub remote: Remotes,
    /// The `[regtest]` section.
    pub regtest: Regtest,
    /// Warnings about variables that override a key of the file, or that look mistyped.
    #[serde(skip)]
    pub remarks: Vec<String>,
}

/// The services that run on other machines.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Remotes {
    /// The node, unless it is on this machine.
    pub node: Option<Remote>,
    /// The anchor, unless it is on this machine.
    pub anchor: Option<Remote>,
    /// The bridge, unless it is on this machine.
    pub bridge: Option<Remote>,
}

impl Remotes {
    /// Where a service is, unless it belongs on this machine.
    pub fn of(&self, service: Service) -> Option<&Remote> {
        match service {
            Service::Node => self.node.as_ref(),
            Service::Anchor => self.anchor.as_ref(),
            Service::Bridge => self.bridge.as_ref(),
        }
    }
}

/// The settings that only a regtest network accepts.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Regtest {
    /// The file of the clock that the network's processes share.
    pub clock_file: Option<PathBuf>,
}

impl Config {
    /// Reads the file in `dir`. Without a file, every key has its default.
    pub fn load(
        dir: &Path,
        environment: impl IntoIterator<Item = (OsString, OsString)>,
        flags: &[Setting],
    ) -> Result<Self> {
        let path = dir.join(CONFIG_FILE);
        let (mut config, in_file): (Self, toml::Table) = if input::is_present(&path) {
            (input::read_toml(&path)?, input::read_toml(&path)?)
        } else {
            Default::default()
        };
        let in_file = Value::Table(in_file);
        let mut remarks = Vec::new();
        for (name, value) in environment {
            let (name, value) = (name.to_string_lossy(), value.to_string_lossy());
            if let Some(setting) = Setting::from_variable(&name, &value) {
                config = setting.apply(&config).map_err(Error::at(&name))?;
                let (written, now) = (setting.value_in(&in_file), to_toml(&config)?);
                if written.is_some() && written != setting.value_in(&now) {
                    remarks.push(format!("{name} overrides {} in {CONFIG_FILE}", setting.key));
                }
            } else if let Some(section) = mistyped_section(&name) {
                remarks.push(format!("{name} sets nothing; the nearest section is `{section}`"));
            }
        }
        for setting in flags {
            config = setting.apply(&config).map_err(Error::at(format!("--set {}", setting.key)))?;
        }
        config.check_private_apis()?;
        config.resolve_paths(dir);
        Ok(Self { remarks, ..config })
    }

    /// The text of a new file. Each default is only a comment, so that a later version's applies.
    pub fn template() -> Result<String, toml::ser::Error> {
        let mut defaults = toml::Table::try_from(Self::default())?;
        defaults.retain(|_, section| section.as_table().is_some_and(|keys| !keys.is_empty()));
        let line = |line: &str| {
            let mark = if line.is_empty() || line.starts_with('[') { "" } else { "# " };
            format!("{mark}{line}\n")
        };
        // The node's settings leave these keys out at their defaults.
        let node = format!("[node]\n{HISTORY_KEYS}");
        let keys: String =
            defaults.to_string().replace("[node]\n", &node).lines().map(line).collect();
        Ok(format!("# Every key is described in docs/configuration.md.\n\n{keys}"))
    }

    /// A token must never cross a network in the clear.
    fn check_private_apis(&self) -> Result<()> {
        let addresses = [self.node.rpc, self.anchor.rpc, self.bridge.rpc];
        for (section, rpc) in Service::ALL.into_iter().zip(addresses) {
            if !rpc.ip().is_loopback() {
                return Err(Error::Invalid(format!(
                    "{section}.rpc is {rpc}, but without TLS only a loopback address is allowed; \
                     for other machines add [{section}.tls] to {CONFIG_FILE}"
                )));
            }
        }
        Ok(())
    }

    /// A relative path starts at the participant's directory, wherever the command is run.
    fn resolve_paths(&mut self, dir: &Path) {
        let Remotes { node, anchor, bridge } = &mut self.remote;
        let remotes = [node, anchor, bridge].into_iter().flatten();
        let listeners =
            [&mut self.node.tls, &mut self.anchor.tls, &mut self.bridge.tls].into_iter().flatten();
        let paths = remotes
            .flat_map(|remote| [&mut remote.ca_file, &mut remote.cookie_file])
            .chain(listeners.flat_map(|tls| [&mut tls.certificate_file, &mut tls.key_file]))
            .chain(&mut self.bitcoin.cookie_file)
            .chain(&mut self.regtest.clock_file);
        for path in paths {
            *path = match (path.strip_prefix("~"), std::env::home_dir()) {
                (Ok(rest), Some(home)) => home.join(rest),
                _ => dir.join(&path),
            };
        }
    }
}

fn to_toml(value: &impl Serialize) -> Result<Value> {
    Value::try_from(value).map_err(|error| Error::Invalid(error.to_string()))
}

/// The section that a variable was probably meant for. Other variables also start with `PULSAR_`,
/// so only a name that is one letter away from a section's counts as mistyped.
fn mistyped_section(variable: &str) -> Option<&'static str> {
    let name = variable.strip_prefix("PULSAR_")?.to_lowercase();
    let (given, _) = name.split_once('_')?;
    SECTIONS.into_iter().find(|section| strsim::damerau_levenshtein(given, section) == 1)
}

/// One key of a file, given on the command line or in the environment.
#[derive(Clone, Debug)]
pub struct Setting {
    key: String,
    value: String,
}

impl Setting {
    /// `file` with this key set. The value is tried as TOML, as text, and as a list of one text.
    pub fn apply<T: Serialize + DeserializeOwned>(&self, file: &T) -> Result<T> {
        let current = to_toml(file)?;
        let attempt = |mut value| {
            tidy_addresses(&self.key, &mut value);
            let mut file = current.clone();
            let place = self.key.split('.').try_fold(&mut file, |table, key| {
                Some(table.as_table_mut()?.entry(key).or_insert(toml::Table::new().into()))
            });
            *place.ok_or("there is no such section")? = value;
            file.try_into().map_err(|error| input::advise(error.message()))
        };
        let text = Value::from(self.value.as_str());
        let first = self.value.parse().unwrap_or_else(|_| text.clone());
        attempt(first).or_else(|error| {
            let others = attempt(text.clone()).or_else(|_| attempt(vec![text].into()));
            others.map_err(|_| Error::Invalid(error))
        })
    }

    /// Whether only a service reads this key, at its start.
    pub fn is_for_a_service(&self) -> bool {
        !matches!(self.key.split('.').next(), Some("remote" | "regtest"))
    }

    /// The dotted name of the key.
    pub fn key(&self) -> &str {
        &self.key
    }

    fn value_in<'a>(&self, file: &'a Value) -> Option<&'a Value> {
        self.key.split('.').try_fold(file, Value::get)
    }

    /// The flag that gives another `pulsar` process this setting.
    pub fn flag(&self) -> String {
        format!("--set={}={}", self.key, self.value)
    }

    /// `PULSAR_BITCOIN_RPC_URL` sets `bitcoin.rpc_url`.
    fn from_variable(name: &str, value: &str) -> Option<Self> {
        let name = name.strip_prefix("PULSAR_")?.to_lowercase();
        let (section, key) =
            name.split_once('_').filter(|(section, _)| SECTIONS.contains(section))?;
        Some(Self { key: format!("{section}.{key}"), value: value.trim().into() })
    }
}

fn tidy_addresses(key: &str, value: &mut Value) {
    match value {
        Value::String(text) => {
            if let Some(address) = addresses::canonical(key, text) {
                *text = address;
            }
        }
        Value::Array(items) => items.iter_mut().for_each(|item| tidy_addresses(key, item)),
        Value::Table(table) => {
            table.iter_mut().for_each(|(name, item)| tidy_addresses(&format!("{key}.{name}"), item))
        }
        _ => {}
    }
}

impl FromStr for Setting {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (key, value) = text.split_once('=').ok_or("write it as KEY=VALUE")?;
        Ok(Self { key: key.trim().into(), value: value.trim().into() })
    }
}

#[cfg(test)]
mod tests {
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
            &[
                "anchor.max_fee_rate=3",
                "node.peers=/ip4/127.0.0.1/tcp/1",
                "bitcoin.rpc_password=1234",
            ],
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
                let Config { node, anchor, bridge, dashboard, bitcoin, remote, .. } =
                    config.unwrap();
                let (tls, takers) = (node.tls.unwrap().listen, bridge.maker_listen.unwrap());
                for listen in [node.rpc, anchor.rpc, bridge.rpc, dashboard.listen, tls, takers] {
                    assert_eq!(listen.to_string(), socket);
                }
                assert_eq!([node.listen, node.peers], [[multiaddress]; 2]);
                assert_eq!(bitcoin.rpc_url.unwrap(), format!("http://{dialled}"));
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
        let node =
            load("", &[("PULSAR_NODE_SYNC", "snapshot")], &["node.prune=true"]).unwrap().node;
        assert_eq!((node.prune, node.sync), (true, pulsar_node::SyncMode::Snapshot));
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
        let config =
            load("bitcoin.cookie_file = 'a'\nregtest.clock_file = '/b'", &[], &[]).unwrap();
        let cookie = config.bitcoin.cookie_file.unwrap();
        assert!(cookie.is_absolute() && cookie.ends_with("a"));
        assert_eq!(config.regtest.clock_file.unwrap(), Path::new("/b"));
    }
}

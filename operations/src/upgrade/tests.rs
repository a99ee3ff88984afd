use std::os::unix::fs::{PermissionsExt, symlink};

use pulsar_consensus::synthetic::network_file;
use pulsar_consensus::{Amount, Parameters};
use tempfile::NamedTempFile;

use super::*;

const AT_50: Proposal = Proposal { height: 50, rules: 2, block_size: None, ceiling: None };
const ENTRY: &str = "[[upgrades]]\nheight = 50\nrules = 2\nblock_size = 1000000\n";

fn edition_1() -> NetworkFile {
    network_file(Parameters::default(), &[Amount::coins(40_000)], None)
}

fn text() -> String {
    toml::to_string(&edition_1()).unwrap()
}

fn saved(contents: impl AsRef<[u8]>) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    fs::write(&file, contents).unwrap();
    file
}

fn amend(path: &Path, proposal: Proposal) -> Result<String> {
    Amendment::draft(path, &proposal)?.save()?;
    Ok(fs::read_to_string(path).unwrap())
}

#[test]
fn the_entry_is_added_once_and_the_rest_stays_as_it_was_written() {
    let commented = format!("# Ours\n{}# The end", text().replace(" = ", "\u{a0}=  "));
    let windows = |text: &str| text.replace('\n', "\r\n");
    let marked = format!("\u{feff}{}", windows(&text()));
    let wide = Vec::from_iter(marked.encode_utf16().flat_map(u16::to_le_bytes));
    for (before, after) in [
        (commented.clone().into_bytes(), format!("{commented}\n\n{ENTRY}")),
        (marked.clone().into(), format!("{marked}\r\n{}", windows(ENTRY))),
        (wide, format!("{}\n{ENTRY}", text())),
    ] {
        let file = saved(before);
        assert_eq!(amend(file.path(), AT_50).unwrap(), after);
        assert_eq!(amend(file.path(), AT_50).unwrap(), after);
    }
}

#[test]
fn an_inline_array_is_extended_in_place() {
    let (old, new) = ("{ height = 9, rules = 1, block_size = 20000 }", |size| {
        format!("{{ height = 50, rules = 2, block_size = {size} }}")
    });
    for (before, after) in [
        ("[]".to_owned(), format!("[{}]", new(1_000_000))),
        (format!("[\n  {old}, # small\n]"), format!("[\n  {old}, {}, # small\n]", new(20_000))),
    ] {
        let with = |array| format!("upgrades = {array}\n{}", text());
        assert_eq!(amend(saved(with(before)).path(), AT_50).unwrap(), with(after));
    }
}

#[test]
fn a_link_and_the_permissions_stay() {
    let (file, dir) = (saved(text()), tempfile::tempdir().unwrap());
    fs::set_permissions(&file, fs::Permissions::from_mode(0o644)).unwrap();
    let link = dir.path().join("link");
    symlink(&file, &link).unwrap();
    assert!(amend(&link, AT_50).unwrap().ends_with(ENTRY) && link.is_symlink());
    assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o644);
}

#[test]
fn a_later_upgrade_keeps_the_block_size_and_the_ceiling_in_force() {
    let file = saved(text());
    amend(file.path(), Proposal { ceiling: Some(Ceiling::Off), ..AT_50 }).unwrap();
    amend(file.path(), Proposal { height: 60, block_size: Some(20_000), ..AT_50 }).unwrap();
    let back = Proposal { height: 70, ceiling: Some(Ceiling::default()), ..AT_50 };
    assert_eq!(amend(file.path(), back).unwrap().matches("threshold_ceiling").count(), 2);
    let network = read_network(file.path()).unwrap();
    let in_force = |height| (network.rules_at(height).block_size, network.ceiling_at(height));
    assert_eq!([60, 70].map(in_force), [(20_000, Ceiling::Off), (20_000, Ceiling::default())]);
}

#[test]
fn a_proposal_that_does_not_fit_leaves_the_file_alone() {
    let file = saved(text());
    let before = amend(file.path(), AT_50).unwrap();
    let later = Proposal { height: 60, ..AT_50 };
    for (proposal, cause) in [
        (Proposal { block_size: Some(20_000), ..AT_50 }, "another upgrade at block 50"),
        (Proposal { ceiling: Some(Ceiling::Off), ..AT_50 }, "another upgrade at block 50"),
        (Proposal { height: 49, ..AT_50 }, "another upgrade at block 50"),
        (later, "these rules from block 50 already"),
        (Proposal { rules: 1, ..later }, "cannot return from rules 2 to 1"),
        (Proposal { block_size: Some(9_999), ..later }, "must be from 10000"),
        (Proposal { ceiling: "0.9".parse().ok(), ..later }, "must be at least 1"),
        (Proposal { rules: 1, ceiling: Some(Ceiling::Off), ..later }, "edition 1 has no ceiling"),
    ] {
        let error = amend(file.path(), proposal).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
        assert_eq!(fs::read_to_string(&file).unwrap(), before);
    }
}

#[test]
fn a_new_file_has_a_key_that_edition_1_lacks_only_for_another_ceiling() {
    let text = |rules, ceiling| toml::to_string(&found(edition_1(), rules, ceiling).unwrap());
    let released = |rules, ceiling| toml::from_str::<NetworkFile>(&text(rules, ceiling).unwrap());
    assert_eq!(released(Some(1), None).unwrap(), edition_1());
    let from_block_1 = [Upgrade { height: 1, rules: 2, block_size: 1_000_000 }];
    assert_eq!(released(Some(2), Some(Ceiling::default())).unwrap().upgrades, from_block_1);
    assert!(released(Some(2), Some(Ceiling::Off)).is_err());
}

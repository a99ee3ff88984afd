//! Generates the code and the descriptors for every `.proto` file.

use std::error::Error;
use std::path::PathBuf;
use std::{env, fs};

use prost_build::{Config, Service, ServiceGenerator};

/// The messages that commands print as they are, so that their fields are also JSON keys.
const PRINTED: &str = "AuditReport BitcoinRef MarketSettings MempoolEntry Notice OutPoint Peer \
    PostedCheckpoint SweptFunds SyncProgress";
/// The fields that are amounts. They can pass 2^53, so JSON carries them as strings.
const AMOUNTS: &str = "AuditReport.issued_atoms AuditReport.output_atoms AuditReport.stake_atoms \
    AuditReport.cooling_atoms AuditReport.undistributed_atoms AuditReport.burned_atoms \
    MempoolEntry.fee_atoms PostedCheckpoint.fee_sats SweptFunds.amount_sats SweptFunds.fee_sats \
    MarketSettings.min_sats MarketSettings.max_sats MarketSettings.max_open_sats \
    MarketSettings.max_unanswered_sats";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo:rerun-if-changed=proto");
    let mut files = fs::read_dir("proto/pulsar/v1")?
        .map(|entry| Ok(entry?.path()))
        .collect::<Result<Vec<_>, std::io::Error>>()?;
    files.sort();

    let mut compiler = protox::Compiler::new(["proto"])?;
    compiler.include_source_info(true).include_imports(true).open_files(files)?;
    let descriptors = PathBuf::from(env::var("OUT_DIR")?).join("descriptors.bin");
    fs::write(descriptors, compiler.encode_file_descriptor_set())?;
    let mut config = Config::new();
    for message in PRINTED.split(' ') {
        config.message_attribute(message, "#[derive(serde::Serialize)]");
    }
    for field in AMOUNTS.split(' ') {
        config.field_attribute(field, r#"#[serde(serialize_with = "crate::convert::as_string")]"#);
    }
    config.service_generator(Box::new(Services)).compile_fds(compiler.file_descriptor_set())?;
    Ok(())
}

/// Gives each unary method of a server trait a default that answers `UNIMPLEMENTED`, so that adding
/// one breaks no existing implementation.
struct Services;

impl ServiceGenerator for Services {
    fn generate(&mut self, service: Service, code: &mut String) {
        // Tonic's own defaults would change the types of a service's streams, so in a service with
        // a streaming reply they are written here.
        let streams = service.methods.iter().any(|method| method.server_streaming);
        let unary = service.methods.iter().filter(|method| streams && !method.server_streaming);
        let unary = Vec::from_iter(unary.map(|method| format!("async fn {}(", method.name)));
        let trait_start = format!("pub trait {}", service.name);
        let builder = tonic_prost_build::configure().generate_default_stubs(!streams);
        builder.service_generator().generate(service, code);
        for declaration in unary {
            let find = |text: &str, from: usize| Some(from + code[from..].find(text)?);
            let method = code.rfind(&trait_start).and_then(|start| find(&declaration, start));
            if let Some(end) = method.and_then(|method| find(";", method)) {
                let body = r#"{ drop(request); Err(tonic::Status::unimplemented("Not yet implemented")) }"#;
                code.replace_range(end..=end, body);
            }
        }
    }
}

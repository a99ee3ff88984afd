//! The embedded Bitcoin engine, as a program of its own so that `pulsar` does not link the kernel.

#[path = "../exit.rs"]
mod exit;
#[path = "../signals.rs"]
mod signals;

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use clap::Parser;
use pulsar_regtest::engine::{self, Options};

use crate::exit::exit;

/// A stand-in for `bitcoind -regtest`. `pulsar regtest` starts it when it is needed.
#[derive(Parser)]
#[command(name = "pulsar-regtest-engine", version)]
struct Arguments {
    /// Where to keep the chain and the cookie
    #[arg(long)]
    dir: PathBuf,
    /// The loopback port for JSON-RPC
    #[arg(long)]
    port: u16,
    /// The mock time, or 0 for the system clock
    #[arg(long)]
    time: u32,
    /// Allow `pruneblockchain`
    #[arg(long)]
    prune: bool,
}

#[tokio::main]
async fn main() {
    // A call that panics may leave the chain half changed. The journal survives a sudden end.
    std::panic::set_hook(Box::new(|panic| {
        fail(&format!("the engine {panic}\nThis is a bug; please report it."))
    }));
    if let Err(error) = serve(Arguments::parse()).await {
        fail(&format!("{error:#}"));
    }
    exit(0);
}

fn fail(message: &str) -> ! {
    writeln!(io::stderr(), "error: {message}").ok();
    exit(1)
}

async fn serve(Arguments { dir, port, time, prune }: Arguments) -> Result<()> {
    engine::run(&dir, Options { port, time, prune }, signals::shutdown()?).await
}

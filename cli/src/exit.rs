//! Ending the process.

/// Ends the process at once, and flushes nothing.
///
/// `std::process::exit`, or a return from `main`, destroys the C++ statics of RocksDB and of
/// Bitcoin's kernel. A thread that still uses either then aborts the process.
pub fn exit(status: i32) -> ! {
    signal_hook::low_level::exit(status)
}

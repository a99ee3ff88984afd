//! RocksDB's options. They change speed and memory, never what is stored.

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, ColumnFamilyDescriptor, DBCompactionStyle,
    DBCompressionType, Env, Options,
};

use super::table::FAMILIES;

/// A pruning node deletes most of what it writes to the index, and only a merge frees that.
pub(super) const PRUNED_INDEX: [(&str, &str); 1] = [("level0_file_num_compaction_trigger", "4")];

pub(super) fn database(env: &Env) -> Options {
    let mut options = Options::default();
    options.set_env(env);
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    // The write-ahead log is replayed at every start, so a small one keeps start-up short.
    options.set_max_total_wal_size(96 << 20);
    options.set_keep_log_file_num(2);
    options.set_max_open_files(512);
    options
}

pub(super) fn families() -> [ColumnFamilyDescriptor; FAMILIES.len()] {
    let cache = Cache::new_lru_cache(48 << 20);
    FAMILIES.map(|name| ColumnFamilyDescriptor::new(name, family(name, &cache)))
}

fn family(name: &str, cache: &Cache) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(cache);
    table.set_bloom_filter(10.0, false);
    table.set_cache_index_and_filter_blocks(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);
    // A large file's whole filter outgrows a shard of the cache, and would be read for every key.
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_partition_filters(true);
    table.set_pin_top_level_index_and_filter(true);
    let mut options = Options::default();
    options.set_write_buffer_size(32 << 20);
    // Hashes, keys and signatures do not compress.
    options.set_compression_type(DBCompressionType::None);
    match name {
        "blocks" => {
            // Large values stay out of the tree, so compaction never copies them.
            options.set_enable_blob_files(true);
            options.set_min_blob_size(4 << 10);
            options.set_write_buffer_size(8 << 20);
        }
        "state" => {
            // Most coins are older than the memtables, and a Bloom filter saves searching those.
            options.set_memtable_whole_key_filtering(true);
            options.set_memtable_prefix_bloom_ratio(0.02);
        }
        "index" => {
            // It is written far more than it is read, so it is merged seldom and in large pieces.
            options.set_compaction_style(DBCompactionStyle::Universal);
            options.set_level_zero_file_num_compaction_trigger(16);
            options.set_level_zero_slowdown_writes_trigger(48);
            options.set_level_zero_stop_writes_trigger(64);
            table.set_block_size(16 << 10);
        }
        _ => {}
    }
    options.set_block_based_table_factory(&table);
    options
}

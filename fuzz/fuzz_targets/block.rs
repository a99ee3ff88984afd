//! A block decodes canonically, no altered one passes for sealed, and whatever a leader might sign
//! is either refused or conserves the supply.

#![no_main]

use pulsar_consensus::{Audit, Block, SealedBlock, SignatureCache};
use pulsar_fuzz::{BLOCK, FORGE, canonical, variants};

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    for bytes in variants(input, &*BLOCK) {
        let Some(mut block) = canonical::<Block>(&bytes) else { continue };
        let sealed = SealedBlock::new(block.clone(), &FORGE.network, &SignatureCache::default());
        assert_eq!(sealed.is_ok(), block == *BLOCK);

        let mut forge = FORGE.clone();
        let leader = forge.producers.iter().find(|leader| leader.pool == BLOCK.header.pool);
        block.seal(&forge.network, &leader.unwrap().kes);
        if forge.connect(block).is_ok() {
            assert!(Audit::of_memory(&forge.network, &forge.state).unwrap().supply_ok());
        }
    }
});

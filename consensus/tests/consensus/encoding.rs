//! Each value has one byte string.

use pulsar_consensus::*;

use crate::vectors::sample_chain;

#[test]
fn whatever_decodes_is_the_one_encoding_of_its_value() {
    let (_, blocks) = sample_chain();
    let (mut accepted, mut refused) = (0, 0);
    for connected in blocks {
        let bytes = encode(&*connected.block);
        assert_eq!(decode::<Block>(&bytes).as_ref(), Ok(&*connected.block));
        assert_eq!(encoded_len(&*connected.block), bytes.len());
        assert!(decode::<Block>(&[&bytes[..], &[0]].concat()).is_err());
        for index in 0..bytes.len() {
            assert!(decode::<Block>(&bytes[..index]).is_err());
            for flip in [1, 2, 0xff] {
                let mut altered = bytes.clone();
                altered[index] ^= flip;
                match decode::<Block>(&altered) {
                    Ok(block) => {
                        assert_eq!(encode(&block), altered);
                        accepted += 1;
                    }
                    Err(_) => refused += 1,
                }
            }
        }
    }
    assert!(accepted > 0 && refused > 0);
}

#[test]
fn unknown_kinds_and_absurd_lengths_are_refused() {
    assert!(decode::<Lock>(&[&[3][..], &[0; 33]].concat()).is_err());
    assert!(decode::<Option<u8>>(&[2, 0]).is_err());
    assert!(decode::<Body>(&[0xff; 8]).is_err());
}

#[test]
fn a_checkpoint_is_exactly_49_bytes_of_its_own_network() {
    let genesis = BlockId(std::array::from_fn(|n| n as u8));
    let checkpoint = Checkpoint { height: 0x0102, block: BlockId([0xab; 32]) };
    let payload = checkpoint.payload(genesis);
    let expected = [&b"PLSR\x01"[..], &[0, 1, 2, 3], &[0, 0, 0, 0, 0, 0, 1, 2], &[0xab; 32]];
    assert_eq!(payload, expected.concat());

    let read = |payload: &[u8]| Checkpoint::from_payload(payload, genesis);
    assert_eq!(read(&payload), Some(checkpoint));
    assert_eq!(read(&[&payload[..], &[0]].concat()), None);
    assert!((0..49).all(|length| read(&payload[..length]).is_none()));
    for index in 0..9 {
        let mut foreign = payload.clone();
        foreign[index] ^= 1;
        assert_eq!(read(&foreign), None);
    }
}

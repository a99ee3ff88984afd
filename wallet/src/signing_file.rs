//! Signing files: TOML files that carry a transaction or a certificate to keys on other machines,
//! and carry the signatures back.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};

use pulsar_consensus::{BlockId, Certificate, Grant, Network, PoolId, PublicKey, Signature};
use pulsar_host::{FileError, write_new_private, write_private};
use serde::{Deserialize, Serialize};

use crate::{PartlySignedTransaction, Signer, Wallet, WalletError};

const FORMAT: u32 = 1;

/// The highest counter that a signing file may ask for. Only a higher counter can void a
/// certificate, so the operator who wrote the file must not be able to use them all up.
const MAX_COUNTER: u32 = u32::MAX / 2;

const HEADING: &str = "# It holds no secret. `pulsar wallet inspect` shows what it does.";

/// A signing file that has been parsed from TOML, and that nothing has checked yet.
#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SigningFile {
    format: u32,
    genesis_id: BlockId,
    request: SigningRequest,
}

/// What is to be signed, with the signatures gathered so far.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case", deny_unknown_fields)]
pub enum SigningRequest {
    /// A transaction, for the keys of its inputs and the owner of its staking operation.
    Transaction(PartlySignedTransaction),
    /// A certificate for `pool`, which needs the `signature` of the owner that `grant` names.
    #[expect(missing_docs, reason = "the variant describes its fields")]
    Certificate { pool: PoolId, grant: Grant, signature: Option<Signature> },
}

/// Why a signing file cannot be accepted or signed.
#[derive(Debug, thiserror::Error)]
pub enum SigningError {
    /// The file is not for the signer's network, whose name is given here.
    #[error("{} is for another network than `{}`; check --dir", .0.display(), .1)]
    OtherNetwork(PathBuf, String),
    /// The file contradicts itself, or a signature in it is not valid.
    #[error("{} has been altered since it was made or signed; ask for it again", .0.display())]
    Altered(PathBuf),
    /// The owner might be unable to supersede a certificate with this counter.
    #[error("a counter of {0} could make this certificate irrevocable; ask for a lower one")]
    Irrevocable(u32),
    /// The wallet's own files or keys failed, or the signing file is from a newer version.
    #[error(transparent)]
    Wallet(#[from] WalletError),
}

impl SigningFile {
    /// The request, if it is for this network and every signature in it is valid. `path` names the
    /// file in errors.
    pub fn verify(self, path: &Path, network: &Network) -> Result<SigningRequest, SigningError> {
        if self.format > FORMAT {
            return Err(WalletError::Newer(path.into()).into());
        }
        if self.genesis_id != network.genesis_id() {
            return Err(SigningError::OtherNetwork(path.into(), network.file().name.clone()));
        }
        let is_valid = match &self.request {
            SigningRequest::Transaction(transaction) => {
                transaction.spent.len() == transaction.body.inputs.len()
                    && transaction.fee().is_ok()
                    && transaction.verifies(network)
            }
            &SigningRequest::Certificate { pool, grant, signature } => signature
                .is_none_or(|signature| Certificate { grant, signature }.verifies(network, pool)),
        };
        if is_valid { Ok(self.request) } else { Err(SigningError::Altered(path.into())) }
    }
}

impl SigningRequest {
    /// Writes the request to a new signing file. It fails if the file exists.
    pub fn create_file(&self, path: &Path, network: &Network) -> Result<(), FileError> {
        write_new_private(path, self.file_text(path, network)?.as_bytes())
    }

    /// Replaces a signing file atomically, as after [`Self::sign`].
    pub fn update_file(&self, path: &Path, network: &Network) -> Result<(), FileError> {
        write_private(path, self.file_text(path, network)?.as_bytes())
    }

    /// Whether it has all the signatures that it needs.
    pub fn is_complete(&self) -> bool {
        match self {
            Self::Transaction(transaction) => transaction.finish().is_ok(),
            Self::Certificate { signature, .. } => signature.is_some(),
        }
    }

    /// The keys whose signatures would bring it nearer to complete.
    pub fn awaited_keys(&self) -> BTreeSet<PublicKey> {
        match self {
            Self::Transaction(transaction) => transaction.awaited_keys(),
            Self::Certificate { grant, signature: None, .. } => [grant.owner].into(),
            Self::Certificate { .. } => BTreeSet::new(),
        }
    }

    /// Adds the signatures that it awaits from this wallet, and says whether there were any. It
    /// needs no node.
    pub async fn sign(&mut self, wallet: &Wallet, signer: &Signer) -> Result<bool, SigningError> {
        match self {
            Self::Transaction(transaction) => Ok(wallet.sign(signer, transaction).await? > 0),
            Self::Certificate { grant, .. } if grant.counter > MAX_COUNTER => {
                Err(SigningError::Irrevocable(grant.counter))
            }
            Self::Certificate { pool, grant, signature } => {
                let Grant { kes_key, first_period, counter, .. } = *grant;
                let (network, owner) = (&wallet.network, &signer.owner()?);
                let signed =
                    Certificate::issue(network, *pool, owner, kes_key, first_period, counter);
                Ok(signed.grant == *grant && signature.replace(signed.signature).is_none())
            }
        }
    }

    fn file_text(&self, path: &Path, network: &Network) -> Result<String, FileError> {
        let (genesis_id, request) = (network.genesis_id(), self.clone());
        let text = toml::to_string(&SigningFile { format: FORMAT, genesis_id, request });
        let text = text.map_err(io::Error::other).map_err(FileError::at("write", path))?;
        Ok(format!("{HEADING}\n{text}"))
    }
}

#[cfg(test)]
mod tests {
    use std::fs;

    use pulsar_consensus::synthetic::{network_file, user_key};
    use pulsar_consensus::{
        Amount, KesPublicKey, OutPoint, Output, Parameters, TransactionBody, TxId,
    };
    use pulsar_proto::Target;

    use super::*;
    use crate::seed::tests::seed;
    use crate::{Seed, SeedFile};

    /// Networks with different numbers of pools have different genesis ids.
    fn network(pools: usize) -> Network {
        let pledges = vec![Parameters::regtest().minimum_pledge; pools];
        Network::new(network_file(Parameters::regtest(), &pledges, None)).unwrap()
    }

    fn grant(owner: PublicKey, counter: u32) -> Grant {
        Grant { owner, kes_key: KesPublicKey([1; 32]), first_period: 3, counter }
    }

    /// Spends a coin of key 0 and a coin of key 1, and is signed by one of them.
    fn payment(atoms: u64, signer: u64) -> PartlySignedTransaction {
        let inputs = [0, 1].map(|index| OutPoint { txid: TxId::ZERO, index }).into();
        let output = |atoms, key| Output::to_key(Amount(atoms), user_key(key).public_key());
        let mut transaction = PartlySignedTransaction {
            body: TransactionBody::new(inputs, vec![output(atoms, 2)], None),
            spent: vec![output(500, 0), output(500, 1)],
            owner: None,
            signatures: Default::default(),
        };
        transaction.sign(&network(1), &[user_key(signer)]);
        transaction
    }

    /// Writes a request for `network(1)`, edits the file, and reads it on the `reader` network.
    fn reread(
        request: &SigningRequest,
        (old, new): (&str, &str),
        reader: &Network,
    ) -> Result<SigningRequest, SigningError> {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("request.toml");
        request.create_file(&path, &network(1)).unwrap();
        assert!(request.create_file(&path, &network(1)).is_err());
        let text = fs::read_to_string(&path).unwrap().replacen(old, new, 1);
        toml::from_str::<SigningFile>(&text).unwrap().verify(&path, reader)
    }

    #[test]
    fn a_file_is_accepted_only_unaltered_and_on_its_own_network() {
        let (request, ours) = (SigningRequest::Transaction(payment(900, 0)), network(1));
        assert_eq!(reread(&request, ("", ""), &ours).unwrap(), request);
        let foreign = reread(&request, ("", ""), &network(2));
        assert!(matches!(foreign, Err(SigningError::OtherNetwork(..))));
        let newer = reread(&request, ("format = 1", "format = 2"), &ours);
        assert!(matches!(newer, Err(SigningError::Wallet(WalletError::Newer(_)))));

        let [paid, less] = [900_u64, 800].map(|atoms| hex::encode(atoms.to_le_bytes()));
        assert!(matches!(reread(&request, (&paid, &less), &ours), Err(SigningError::Altered(_))));
        let overspent = reread(&SigningRequest::Transaction(payment(1_001, 0)), ("", ""), &ours);
        assert!(matches!(overspent, Err(SigningError::Altered(_))));
    }

    #[test]
    fn only_copies_of_one_transaction_merge() {
        let mut transaction = payment(900, 0);
        let mut misstated = payment(900, 1);
        misstated.spent[0].value = Amount(501);
        assert!(!transaction.merge(payment(800, 1)) && !transaction.merge(misstated));
        let request = SigningRequest::Transaction(transaction.clone());
        assert!(!request.is_complete());
        assert_eq!(request.awaited_keys(), [user_key(1).public_key()].into());

        assert!(transaction.merge(payment(900, 1)));
        let request = SigningRequest::Transaction(transaction);
        assert!(request.is_complete() && request.awaited_keys().is_empty());
    }

    #[tokio::test]
    async fn a_certificate_is_signed_once_by_its_owner_and_never_if_irrevocable() {
        let (dir, owner) = (tempfile::tempdir().unwrap(), seed().signer().unwrap());
        SeedFile::create(dir.path(), &seed(), None).unwrap();
        let no_node = Target::Local(dir.path().into());
        let wallet = Wallet::open(dir.path(), network(1), &no_node).unwrap();
        let unsigned = |counter| SigningRequest::Certificate {
            pool: PoolId::ZERO,
            grant: grant(owner.account().owner_key().unwrap(), counter),
            signature: None,
        };
        let refusal = unsigned(1 << 31).sign(&wallet, &owner).await;
        assert!(matches!(refusal, Err(SigningError::Irrevocable(_))));
        assert!(unsigned((1 << 31) - 1).sign(&wallet, &owner).await.unwrap());

        let mut request = unsigned(1);
        assert!(!request.sign(&wallet, &Seed::generate().signer().unwrap()).await.unwrap());
        assert_eq!(request, unsigned(1));
        assert!(request.sign(&wallet, &owner).await.unwrap());
        assert!(!request.sign(&wallet, &owner).await.unwrap());
        assert!(reread(&request, ("", ""), &network(1)).unwrap().is_complete());
        let raised = reread(&request, ("counter = 1", "counter = 2"), &network(1));
        assert!(matches!(raised, Err(SigningError::Altered(_))));
    }
}

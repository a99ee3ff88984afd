//! An honest side's bridge: its memory, its disk and its wallet.

use secp256k1::schnorr::Signature;

use crate::machine::fees::Bidder;
use crate::machine::{Action, Leg, Observation, Record, Release};
use crate::model::guard::{self, Guard};
use crate::model::lock_id;

pub struct Party {
    /// In memory, as it was last saved, and as it was last backed up. A kill leaves the second.
    pub record: Record,
    saved: Record,
    backup: Record,
    pub bidder: Bidder,
    /// The output that the wallet's payment creates, and one that was lost with the wallet's file.
    pub payment: Option<usize>,
    pub lost_payment: Option<usize>,
    /// By chain: the height at which its node is stuck, and what its last step read.
    pub stuck_at: [Option<u32>; 2],
    pub last_read: [Option<Leg>; 2],
    /// What is true of it, whatever it remembers.
    pub saw_secret: bool,
    pub is_recovered: bool,
    pub paid_against: Option<usize>,
}

impl Party {
    pub fn new(record: Record) -> Self {
        Self {
            saved: record.clone(),
            backup: record.clone(),
            record,
            bidder: Bidder::default(),
            payment: None,
            lost_payment: None,
            stuck_at: [None; 2],
            last_read: [None, None],
            saw_secret: false,
            is_recovered: false,
            paid_against: None,
        }
    }

    /// Decides and saves, as the executor does.
    pub fn step(
        &mut self,
        seen: &mut Observation,
        can_save: bool,
        without: Option<Guard>,
    ) -> Vec<Action> {
        let before = self.record.swap.clone();
        without.inspect(|guard| guard.before_step(&mut self.record.swap, seen));
        let mut actions = self.record.step(seen);
        without.inspect(|guard| guard.after_step(&self.record.swap, seen, &mut actions));
        self.saw_secret |= self.record.swap.learned.is_some();
        if !self.save(can_save) {
            guard::after_failed_save(without, &mut self.record.swap, &before, &mut actions);
        }
        actions
    }

    /// Tells whether the disk has the record afterwards.
    pub fn save(&mut self, can_save: bool) -> bool {
        let is_saved = self.record == self.saved;
        if can_save && !is_saved {
            self.saved = self.record.clone();
        }
        can_save || is_saved
    }

    pub fn add_release(&mut self, output: usize, amount: u64) {
        let signature = Signature::from_slice(&[1; 64]).unwrap();
        self.record.add_release(Release { lock: lock_id(output), amount, signature });
    }

    pub fn forgot_secret(&self) -> bool {
        self.saw_secret && self.record.swap.learned.is_none()
    }

    pub fn restart(&mut self) {
        self.record = self.saved.clone();
        (self.bidder, self.last_read) = (Bidder::default(), [None, None]);
    }

    pub fn back_up(&mut self) {
        self.backup = self.saved.clone();
    }

    /// The record that a restore of the backup gives.
    pub fn restored(&self) -> Record {
        let mut record = self.backup.clone();
        record.swap.disarm();
        record
    }

    /// Starts again from `record`, after the database was lost.
    pub fn take_up(&mut self, record: Record, keeps_payment: bool) {
        if !keeps_payment {
            self.lost_payment = self.payment.take().or(self.lost_payment);
        }
        (self.saved, self.is_recovered, self.stuck_at) = (record, true, [None; 2]);
        self.restart();
    }
}

//! The latest fits of one dataset. Requests share them, a refit starts from them, and with `max_age` they may answer for a
//! later version.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use parking_lot::Mutex;

use super::loaded::LoadedVersion;
use crate::dataset::{Selection, Slice};
use crate::prelude::*;
use crate::store::unix_milliseconds;

/// The maximum number of fits that are kept for a dataset.
const MAX_FITS: usize = 8;

/// What a fit is used for. Each use builds further models on it, so each keeps a version of its own.
#[derive(Clone, Copy, PartialEq)]
pub enum FitUse {
    Ranking,
    LookUp,
    Scoring,
}

/// A slice of one version, and what that version lacks.
#[derive(Clone)]
pub struct Fit {
    pub loaded: Arc<LoadedVersion>,
    pub slice: Arc<Slice>,
    /// The slice's rows that have since been deleted, in ascending order.
    pub deleted: Arc<[u32]>,
    /// The Unix time in milliseconds of the first change that it lacks.
    outdated_at_ms: Option<u64>,
    /// The version up to which those two are known, and the number of changes that led to it.
    checked_version: String,
    checked_count: u64,
}

impl Fit {
    pub fn new(loaded: &Arc<LoadedVersion>, slice: Arc<Slice>) -> Self {
        Self {
            loaded: loaded.clone(),
            slice,
            deleted: Arc::default(),
            outdated_at_ms: None,
            checked_version: loaded.info.version.clone(),
            checked_count: loaded.history.count,
        }
    }

    /// Whether the fit has every change of a `version`.
    pub fn includes(&self, version: &LoadedVersion) -> bool {
        self.loaded.info.version == version.info.version || self.loaded.history.count > version.history.count
    }

    /// Whether every change that the fit lacks was made within `max_age`.
    pub fn is_within(&self, max_age: Duration) -> bool {
        self.outdated_at_ms.is_none_or(|time| Duration::from_millis(unix_milliseconds().saturating_sub(time)) < max_age)
    }

    /// Notes the changes up to a `later` version. Returns `None` if those are no longer known.
    fn catch_up(mut self, later: &LoadedVersion) -> Option<Self> {
        if later.history.count < self.checked_count {
            return Some(self);
        }
        let commits = later.commits_after(&self.checked_version)?;
        let first_change = commits.iter().find(|commit| !commit.changes.is_empty());
        self.outdated_at_ms = self.outdated_at_ms.or(first_change.map(|commit| commit.info.stored_at_ms));
        let changes = commits.iter().flat_map(|commit| &commit.changes).map(|(_, change)| change);
        let deleted_ids = changes.filter(|change| change.is_deletion()).flat_map(|change| change.ids.names());
        let mut deleted: Vec<u32> =
            deleted_ids.filter_map(|id| self.slice.row_of(self.loaded.revision.row_of(id)?)).collect();
        if !deleted.is_empty() {
            deleted.extend_from_slice(&self.deleted);
            deleted.sort();
            deleted.dedup();
            self.deleted = deleted.into();
        }
        Some(Self { checked_version: later.info.version.clone(), checked_count: later.history.count, ..self })
    }
}

/// The latest fit for one selection and use.
pub struct FitSlot {
    filter: String,
    group_by: Option<String>,
    fit_use: FitUse,
    latest: Mutex<Option<Fit>>,
    /// Held by the request that is refitting, so that those who arrive meanwhile share the next refit.
    pub refitting: tokio::sync::Mutex<()>,
    pub is_refreshing_in_background: AtomicBool,
    _memory: Lease,
}

impl FitSlot {
    fn new(selection: &Selection, fit_use: FitUse, _memory: Lease) -> Self {
        Self {
            filter: selection.filter.text.clone(),
            group_by: selection.group_by.clone(),
            fit_use,
            latest: Mutex::default(),
            refitting: tokio::sync::Mutex::default(),
            is_refreshing_in_background: false.into(),
            _memory,
        }
    }

    fn has_selection(&self, selection: &Selection) -> bool {
        self.filter == selection.filter.text && self.group_by == selection.group_by
    }

    /// The latest fit, with what it lacks of the `current` version.
    pub fn latest(&self, current: &LoadedVersion) -> Option<Fit> {
        let mut latest = self.latest.lock();
        *latest = latest.take().and_then(|fit| fit.catch_up(current));
        latest.clone()
    }

    /// Keeps a `fit`, unless there is a later one.
    pub fn publish(&self, fit: &Fit) {
        let mut latest = self.latest.lock();
        if latest.as_ref().is_none_or(|known| known.loaded.history.count <= fit.loaded.history.count) {
            *latest = Some(fit.clone());
        }
    }
}

/// The fits of one line of versions. A dataset that is replaced starts without any.
#[derive(Default)]
pub struct Fits {
    /// The most recently used comes last.
    slots: Mutex<Vec<Arc<FitSlot>>>,
}

impl Fits {
    pub fn slot(&self, selection: &Selection, fit_use: FitUse, control: &Control) -> Result<Arc<FitSlot>> {
        let mut memory = control.lease(selection.filter.text.len())?;
        memory.move_to_new_account();
        Ok(self.slot_with(selection, fit_use, memory))
    }

    fn slot_with(&self, selection: &Selection, fit_use: FitUse, memory: Lease) -> Arc<FitSlot> {
        let mut slots = self.slots.lock();
        let slot = match slots.iter().position(|slot| slot.fit_use == fit_use && slot.has_selection(selection)) {
            Some(index) => slots.remove(index),
            None => Arc::new(FitSlot::new(selection, fit_use, memory)),
        };
        if slots.len() == MAX_FITS {
            // A refit of all rows costs most, so slices are dropped first.
            let oldest_slice = slots.iter().position(|slot| !slot.has_selection(&Selection::default()));
            slots.remove(oldest_slice.unwrap_or(0));
        }
        slots.push(slot.clone());
        slot
    }

    /// Offers a `version` for rankings of all rows, if it has been fitted.
    pub fn offer(&self, version: &Arc<LoadedVersion>) {
        if let Some(whole) = version.revision.if_fitted() {
            self.slot_with(&Selection::default(), FitUse::Ranking, Lease::default())
                .publish(&Fit::new(version, whole.clone()));
        }
    }

    /// The latest slice with this `selection` from which a refit of `version` can start.
    pub fn starting_point(&self, selection: &Selection, version: &LoadedVersion) -> Option<Arc<Slice>> {
        let slots = self.slots.lock();
        let fits =
            slots.iter().filter(|slot| slot.has_selection(selection)).filter_map(|slot| slot.latest.lock().clone());
        let usable = fits.filter(|fit| Arc::ptr_eq(&fit.loaded.revision.base, &version.revision.base));
        usable.max_by_key(|fit| fit.loaded.history.count).map(|fit| fit.slice)
    }

    /// Notes in every fit what it lacks of a `version`, before a fold forgets that version's commits.
    pub fn catch_up(&self, version: &LoadedVersion) {
        for slot in self.slots.lock().iter() {
            slot.latest(version);
        }
    }

    /// Drops all fits, and returns whether there were any.
    pub fn clear(&self) -> bool {
        let dropped: Vec<Fit> = self.slots.lock().iter().filter_map(|slot| slot.latest.lock().take()).collect();
        !dropped.is_empty()
    }
}

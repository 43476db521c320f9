//! The cells' points, packed when they are first needed and dropped after their last visit. In a
//! clustered cloud only a few cells are then in memory at a time.

use std::sync::Arc;

use parking_lot::Mutex;

use super::sketch::Sketch;
use crate::control::Control;
use crate::error::Result;
use crate::linalg::panel::Panel;
use crate::lists::Lists;
use crate::memory::Held;

pub struct InvertedLists<'a> {
    sketch: &'a Sketch<'a>,
    pub members: Lists,
    slots: Vec<Mutex<Packing>>,
}

#[derive(Default)]
struct Packing {
    panel: Option<Arc<Held<Panel>>>,
    visits_due: usize,
}

impl<'a> InvertedLists<'a> {
    pub fn new(sketch: &'a Sketch, probes: &Lists, count: usize) -> Self {
        let members = Lists::grouped(count, (0..probes.len()).map(|point| (probes.get(point)[0], point as u32)));
        let mut slots: Vec<Mutex<Packing>> = (0..count).map(|_| Mutex::default()).collect();
        probes.items.iter().for_each(|&cell| slots[cell as usize].get_mut().visits_due += 1);
        Self { sketch, members, slots }
    }

    /// A cell's panel, for so many of the probes that lead there.
    pub fn visit(&self, cell: usize, visits: usize, control: &Control) -> Result<Arc<Held<Panel>>> {
        let mut slot = self.slots[cell].lock();
        let panel = match slot.panel.take() {
            Some(panel) => panel,
            None => Arc::new(self.sketch.panel(self.members.get(cell), control)?),
        };
        slot.visits_due -= visits;
        slot.panel = (slot.visits_due > 0).then(|| panel.clone());
        Ok(panel)
    }
}

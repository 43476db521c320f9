//! The cells' points, packed when they are first needed and dropped after their last visit. In a
//! clustered cloud only a few cells are then in memory at a time.

use std::sync::Arc;

use parking_lot::Mutex;

use super::sketch::Sketch;
use crate::lists::Lists;
use crate::neighbors::kernels::panel::Panel;

pub struct Panels<'a> {
    sketch: &'a Sketch<'a>,
    pub members: Lists,
    slots: Vec<Mutex<Slot>>,
}

#[derive(Default)]
struct Slot {
    panel: Option<Arc<Panel>>,
    visits_due: usize,
}

impl<'a> Panels<'a> {
    pub fn new(sketch: &'a Sketch, routes: &Lists, count: usize) -> Self {
        let members = Lists::grouped(count, (0..routes.len()).map(|point| (routes.get(point)[0], point as u32)));
        let mut slots: Vec<Mutex<Slot>> = (0..count).map(|_| Mutex::default()).collect();
        routes.items.iter().for_each(|&cell| slots[cell as usize].get_mut().visits_due += 1);
        Self { sketch, members, slots }
    }

    /// A cell's panel, for so many of the routes that lead there.
    pub fn visit(&self, cell: usize, visits: usize) -> Arc<Panel> {
        let mut slot = self.slots[cell].lock();
        let panel = slot.panel.take().unwrap_or_else(|| Arc::new(self.sketch.panel(self.members.get(cell))));
        slot.visits_due -= visits;
        slot.panel = (slot.visits_due > 0).then(|| panel.clone());
        panel
    }
}

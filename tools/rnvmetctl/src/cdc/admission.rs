// SPDX-License-Identifier: GPL-2.0

//! How many connections there may be, and from where.

use super::limits::{MAX_CONNECTIONS, MAX_CONNECTIONS_PER_ADDRESS, MAX_STRANGERS};
use std::{cell::RefCell, collections::HashMap, net::IpAddr, rc::Rc};

#[derive(Default)]
struct Counts {
    all: usize,
    strangers: usize,
    by_address: HashMap<IpAddr, usize>,
}

#[derive(Default)]
pub struct Admission(Rc<RefCell<Counts>>);

/// Counts as one connection until it is dropped.
pub struct Place {
    counts: Rc<RefCell<Counts>>,
    address: IpAddr,
    is_stranger: bool,
}

impl Admission {
    pub fn connections(&self) -> usize {
        self.0.borrow().all
    }

    pub fn admit(&self, address: IpAddr, is_stranger: bool) -> Option<Place> {
        let mut counts = self.0.borrow_mut();
        let own = counts.by_address.get(&address).copied().unwrap_or(0);
        if counts.all >= MAX_CONNECTIONS
            || (is_stranger && counts.strangers >= MAX_STRANGERS)
            || (own >= MAX_CONNECTIONS_PER_ADDRESS && !address.is_loopback())
        {
            return None;
        }
        counts.all += 1;
        counts.strangers += usize::from(is_stranger);
        counts.by_address.insert(address, own + 1);
        Some(Place {
            counts: self.0.clone(),
            address,
            is_stranger,
        })
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        let mut counts = self.counts.borrow_mut();
        counts.all -= 1;
        counts.strangers -= usize::from(self.is_stranger);
        if let Some(own @ 2..) = counts.by_address.remove(&self.address) {
            counts.by_address.insert(self.address, own - 1);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_one_address_nor_all_strangers_can_take_every_place() {
        let admission = Admission::default();
        let take = |address: &dyn Fn(u32) -> u32, is_stranger| {
            let addresses = (0..).map(|n| IpAddr::from(address(n).to_be_bytes()));
            Vec::from_iter(addresses.map_while(|each| admission.admit(each, is_stranger)))
        };
        let one = take(&|_| 0xc000_0201, true);
        assert_eq!(one.len(), MAX_CONNECTIONS_PER_ADDRESS);
        let strangers = take(&|n| 0x0a00_0000 + n, true);
        assert_eq!(one.len() + strangers.len(), MAX_STRANGERS);
        let local = take(&|_| 0x7f00_0001, false);
        assert_eq!(local.len(), MAX_CONNECTIONS - MAX_STRANGERS);
        drop((one, strangers, local));
        assert_eq!(admission.connections(), 0);
        assert!(admission.0.borrow().by_address.is_empty());
    }
}

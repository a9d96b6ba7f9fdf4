//! The places in a rack where rows can be, and the links between them.

use crate::Profile;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Site {
    /// PostgreSQL, which has the heap and takes the result.
    Host,
    Node(usize),
    /// Cards in the node of that number, which share its link.
    Accelerator(usize),
    Nic(usize),
    /// In a tree, a switch between some nodes and the root.
    Leaf(usize),
    Root,
}

impl Site {
    pub fn is_switch(self) -> bool {
        matches!(self, Self::Leaf(_) | Self::Root)
    }

    /// Where the network reaches it.
    pub fn port(self) -> Self {
        match self {
            Self::Accelerator(node) | Self::Nic(node) => Self::Node(node),
            other => other,
        }
    }

    /// The switch above a port.
    pub fn parent(self, profile: &Profile) -> Self {
        match self.port() {
            Self::Node(node) if profile.leaf_nodes >= 1.0 => Self::Leaf(node / profile.leaf_nodes as usize),
            _ => Self::Root,
        }
    }

    pub(crate) fn links_to(self, target: Self, profile: &Profile) -> usize {
        let next = |port: &Self| (*port != target.port()).then(|| port.towards(target.port(), profile));
        std::iter::successors(Some(self.port()), next).count() - 1
    }

    /// The next port on the way to another one.
    pub(crate) fn towards(self, target: Self, profile: &Profile) -> Self {
        match target.parent(profile) {
            _ if target == Self::Root => self.parent(profile),
            above if above == self => target,
            above if self == Self::Root => above,
            _ => self.parent(profile),
        }
    }
}

//! The persistent decision tree of one address family: lookup, insertion, removal, and the
//! rebuilding of small subtrees. An edit never changes a node that a published copy can reach.

use std::hint::select_unpredictable;
use std::sync::Arc;

use super::Classified;
use super::cut::{Cut, Fixed};
use super::leaf::{Key, LANES, Leaf, Probe};
use crate::FiveTuple;

/// A subtree chooses its cuts again each time it doubles, up to this size. That bounds the work of
/// one edit; a larger subtree keeps its own cut, and its children go on choosing theirs.
const LARGEST_REBUILD: usize = 8192;
const SPREAD_BITS: u32 = 3;

/// Each holds the order of its earliest rule, so that a lookup can skip it without loading it.
pub(super) enum Tree<T, const N: usize> {
    /// Always `u64::MAX`. With an order in every variant, reading it takes no branch.
    Empty(u64),
    Leaf(u64, Arc<Leaf<T, N>>),
    Branch(u64, Arc<Branch<T, N>>),
}

pub(super) struct Branch<T, const N: usize> {
    division: Division<N>,
    /// The rules that leave a cut's bits open.
    rest: Tree<T, N>,
    children: Box<[Tree<T, N>]>,
    rules: usize,
    rules_when_built: usize,
}

#[derive(Clone)]
enum Division<const N: usize> {
    Cut(Cut),
    /// For rules that overlap too much to be cut. A key inside their bounding box tries every
    /// child, earliest rule first.
    Spread(Sorting, Box<[Key<N>; 2]>),
}

#[derive(Clone, Copy)]
enum Sorting {
    /// Rules that start near each other go together, which keeps the children's boxes tight.
    Corner(Cut),
    /// If all start at one point: by bits of their order, from this one up.
    Order(u32),
}

impl<T, const N: usize> Tree<T, N> {
    pub(super) const EMPTY: Self = Self::Empty(u64::MAX);
}

impl<T, const N: usize> Clone for Tree<T, N> {
    fn clone(&self) -> Self {
        match self {
            Self::Empty(_) => Self::EMPTY,
            Self::Leaf(first, leaf) => Self::Leaf(*first, leaf.clone()),
            Self::Branch(first, branch) => Self::Branch(*first, branch.clone()),
        }
    }
}

impl<T, const N: usize> Clone for Branch<T, N> {
    fn clone(&self) -> Self {
        Self {
            division: self.division.clone(),
            rest: self.rest.clone(),
            children: self.children.clone(),
            ..*self
        }
    }
}

impl<const N: usize> Division<N> {
    /// `None` is the rest.
    fn child(&self, order: u32, rule: &Fixed) -> Option<usize> {
        match self {
            Self::Cut(cut) => cut.child_of_rule(rule),
            Self::Spread(Sorting::Corner(cut), _) => Some(cut.child_of_corner(rule)),
            Self::Spread(Sorting::Order(shift), _) => {
                Some((order >> shift) as usize % (1 << SPREAD_BITS))
            }
        }
    }

    fn enclose(&mut self, rule: &impl Classified) {
        if let Self::Spread(_, bounds) = self {
            let [low, high] = Key::corners(rule.conditions());
            **bounds = [bounds[0].combine(&low, u16::min), bounds[1].combine(&high, u16::max)];
        }
    }
}

impl<T: Classified, const N: usize> Branch<T, N> {
    fn home(&mut self, rule: &T) -> &mut Tree<T, N> {
        match self.division.child(rule.order(), &Fixed::new::<N>(rule.conditions())) {
            Some(child) => &mut self.children[child],
            None => &mut self.rest,
        }
    }

    /// The child and the rest. `None` if any child may hold the match.
    #[inline(always)]
    pub(super) fn ways(&self, flat: &[u8; 40]) -> Option<[&Tree<T, N>; 2]> {
        let Division::Cut(cut) = self.division else { return None };
        Some([&self.children[cut.child_of_key(flat)], &self.rest])
    }

    fn subtrees(&self) -> impl Iterator<Item = &Tree<T, N>> {
        self.children.iter().chain([&self.rest])
    }
}

/// The match in hand. Its order is above every rule's while there is none.
pub(super) struct Best<'t, T> {
    pub(super) order: u64,
    pub(super) rule: &'t Option<Arc<T>>,
}

impl<T> Best<'_, T> {
    pub(super) const NONE: Self = Self { order: u64::MAX, rule: &None };

    #[inline(always)]
    pub(super) fn improve(&mut self, other: Self) {
        let better = other.order < self.order;
        self.rule = select_unpredictable(better, other.rule, self.rule);
        self.order = self.order.min(other.order);
    }
}

impl<T: Classified, const N: usize> Tree<T, N> {
    #[inline(always)]
    pub(super) fn first(&self) -> u64 {
        match *self {
            Self::Empty(first) | Self::Leaf(first, _) | Self::Branch(first, _) => first,
        }
    }

    #[inline]
    pub(super) fn classify(&self, packet: &FiveTuple, visit: &mut impl FnMut()) -> Option<&T> {
        if matches!(self, Self::Empty(_)) {
            return None;
        }
        let mut best = Best::NONE;
        self.search(&Probe::new(packet), &mut best, visit);
        best.rule.as_deref()
    }

    pub(super) fn search<'t>(
        &'t self,
        probe: &Probe<N>,
        best: &mut Best<'t, T>,
        visit: &mut impl FnMut(),
    ) {
        let mut tree = self;
        while tree.first() < best.order {
            visit();
            let branch = match tree {
                Self::Branch(_, branch) => branch,
                Self::Leaf(_, leaf) => return best.improve(leaf.first_match(probe)),
                Self::Empty(_) => return,
            };
            match &branch.division {
                Division::Cut(cut) => {
                    let (child, rest) =
                        (&branch.children[cut.child_of_key(&probe.flat)], &branch.rest);
                    let (earlier, later) =
                        if child.first() < rest.first() { (child, rest) } else { (rest, child) };
                    tree = earlier;
                    if later.first() < best.order {
                        earlier.search(probe, best, visit);
                        tree = later;
                    }
                }
                Division::Spread(_, bounds) => {
                    if probe.key().within(bounds) {
                        let mut children: [_; 1 << SPREAD_BITS] =
                            std::array::from_fn(|at| &branch.children[at]);
                        children.sort_unstable_by_key(|child| child.first());
                        children.iter().for_each(|child| child.search(probe, best, visit));
                    }
                    return;
                }
            }
        }
    }

    fn build(mut rules: Vec<Arc<T>>) -> Self {
        rules.sort_unstable_by_key(|rule| rule.order());
        let (Some(earliest), Some(latest)) = (rules.first(), rules.last()) else {
            return Self::EMPTY;
        };
        let (first, count) = (earliest.order(), rules.len());
        if count <= LANES {
            return Self::Leaf(first.into(), Arc::new(Leaf::new(rules)));
        }
        let fixed: Vec<Fixed> =
            rules.iter().map(|rule| Fixed::new::<N>(rule.conditions())).collect();
        let (mut division, children) = match Cut::choose::<N>(&fixed) {
            Some(cut) => (Division::Cut(cut), cut.children()),
            None => {
                let shift = ((first ^ latest.order()).ilog2() + 1).saturating_sub(SPREAD_BITS);
                let sorting = Cut::by_corner::<N>(&fixed, (count / 8).ilog2().min(SPREAD_BITS))
                    .map_or(Sorting::Order(shift), Sorting::Corner);
                (
                    Division::Spread(sorting, Box::new(Key::corners(earliest.conditions()))),
                    1 << SPREAD_BITS,
                )
            }
        };
        let (mut shares, mut rest) = (vec![Vec::new(); children], Vec::new());
        for (rule, fixed) in rules.into_iter().zip(fixed) {
            division.enclose(&*rule);
            division
                .child(rule.order(), &fixed)
                .map_or(&mut rest, |child| &mut shares[child])
                .push(rule);
        }
        let (rest, children) = (Self::build(rest), shares.into_iter().map(Self::build).collect());
        Self::Branch(
            first.into(),
            Arc::new(Branch { division, rest, children, rules: count, rules_when_built: count }),
        )
    }

    fn collect(&self, rules: &mut Vec<Arc<T>>) {
        match self {
            Self::Empty(_) => {}
            Self::Leaf(_, leaf) => rules.extend(leaf.rules().cloned()),
            Self::Branch(_, branch) => branch.subtrees().for_each(|tree| tree.collect(rules)),
        }
    }

    fn rebuild(&mut self, edit: impl FnOnce(&mut Vec<Arc<T>>)) {
        let mut rules = Vec::with_capacity(LANES + 1);
        self.collect(&mut rules);
        edit(&mut rules);
        *self = Self::build(rules);
    }

    pub(super) fn insert(&mut self, rule: &Arc<T>) {
        match self {
            Self::Branch(first, branch)
                if branch.rules < 2 * branch.rules_when_built || branch.rules > LARGEST_REBUILD =>
            {
                let branch = Arc::make_mut(branch);
                branch.division.enclose(&**rule);
                branch.home(rule).insert(rule);
                (*first, branch.rules) = (u64::from(rule.order()).min(*first), branch.rules + 1);
            }
            _ => self.rebuild(|rules| rules.push(rule.clone())),
        }
    }

    pub(super) fn remove(&mut self, rule: &T) {
        match self {
            Self::Branch(first, branch)
                if branch.rules > (branch.rules_when_built / 4).max(LANES / 2) =>
            {
                let branch = Arc::make_mut(branch);
                branch.home(rule).remove(rule);
                branch.rules -= 1;
                *first = branch.subtrees().map(Self::first).min().unwrap_or(u64::MAX);
            }
            _ => self.rebuild(|rules| rules.retain(|other| other.order() != rule.order())),
        }
    }

    pub(super) fn memory(&self) -> usize {
        match self {
            Self::Empty(_) => 0,
            Self::Leaf(_, leaf) => size_of_val(&**leaf),
            Self::Branch(_, branch) => {
                size_of_val(&**branch)
                    + size_of_val(&*branch.children)
                    + branch.subtrees().map(Self::memory).sum::<usize>()
            }
        }
    }
}

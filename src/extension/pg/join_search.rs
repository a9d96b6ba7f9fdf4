//! Records which pairs of relations PostgreSQL's search for a join order ended up using, and builds only those again.
//!
//! PostgreSQL still makes every path and checks that each join is legal, so a stale record can cost only the plan's
//! quality. If the inputs or the cost differ from the record's, the whole search runs.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::ffi::c_int;

use pgrx::pg_sys::{self, List, NodeTag, Path, PlannerInfo, RelOptInfo};

use super::error::{boundary, server_functions};
use super::node::{Ptr, items};

/// A search among fewer relations is quick anyway.
const LEAST_RELATIONS: usize = 4;
/// A count of rows or a cost may have changed by this factor.
const DRIFT: f64 = 1.1;

/// A bit for each of the relations that a search starts from.
type Members = u64;

/// What the choice of an order depends on, for one of those.
struct Input {
    first_entry: c_int,
    indexes: Vec<pg_sys::Oid>,
    rows: f64,
    cost: f64,
}

pub struct Search {
    inputs: Vec<Input>,
    /// The two sides of each join, by the relations that they make up together. A part is a lower number than its whole.
    joins: BTreeMap<Members, BTreeSet<[Members; 2]>>,
    cost: f64,
}

/// The searches of one planning, in their order. Some cannot be recorded.
pub type Searches = Vec<Option<Search>>;

thread_local! {
    /// Those of the planning in progress, and how many of them have begun.
    static CURRENT: RefCell<Option<(Searches, usize)>> = const { RefCell::new(None) };
}

server_functions! {
    fn standard_join_search(root: *mut PlannerInfo, levels: c_int, relations: *mut List) -> *mut RelOptInfo;
    fn geqo(root: *mut PlannerInfo, levels: c_int, relations: *mut List) -> *mut RelOptInfo;
    fn make_join_rel(root: *mut PlannerInfo, a: *mut RelOptInfo, b: *mut RelOptInfo) -> *mut RelOptInfo;
    fn generate_partitionwise_join_paths(root: *mut PlannerInfo, relation: *mut RelOptInfo);
    fn generate_useful_gather_paths(root: *mut PlannerInfo, relation: *mut RelOptInfo, override_rows: bool);
    fn set_cheapest(relation: *mut RelOptInfo);
}

/// Runs `plan` with the help of the `earlier` searches of the same statement, and returns this planning's. An extension
/// that searches for itself is left to do so.
pub fn repeating<T>(earlier: Searches, plan: impl FnOnce() -> T) -> (T, Searches) {
    let hook = &raw mut pg_sys::join_search_hook;
    // SAFETY: only this thread uses the hook.
    if unsafe { hook.read() }.is_some() {
        return (plan(), Vec::new());
    }
    // SAFETY: as above. A library that is loaded meanwhile may set its own, which stays and may call this one.
    unsafe { hook.write(Some(search)) };
    scopeguard::defer! {
        // SAFETY: as above.
        unsafe { hook.write(hook.read().filter(|own| *own as *const () != search as *const ())) };
        CURRENT.take();
    }
    CURRENT.set(Some((earlier, 0)));
    let planned = plan();
    let (mut searches, count) = CURRENT.take().unwrap_or_default();
    searches.truncate(count);
    (planned, searches)
}

/// The place of the next search of this planning, and its earlier record.
fn begin_next() -> Option<(usize, Option<Search>)> {
    CURRENT.with_borrow_mut(|current| {
        let (searches, count) = current.as_mut()?;
        *count += 1;
        searches.resize_with(searches.len().max(*count), || None);
        Some((*count - 1, searches[*count - 1].take()))
    })
}

fn is_near(a: f64, b: f64) -> bool {
    a <= DRIFT * b && b <= DRIFT * a
}

/// Of the cheapest path, if that needs no parameters.
fn cost_of(relation: Ptr<RelOptInfo>) -> Option<f64> {
    // SAFETY: the field is a path or null.
    let path = unsafe { Ptr::<Path>::new(relation.cheapest_total_path) }?;
    path.param_info.is_null().then_some(path.total_cost)
}

impl Input {
    fn of(relation: Ptr<RelOptInfo>) -> Self {
        // SAFETY: these are the relation's own set and list.
        let (first_entry, indexes) = unsafe {
            (pg_sys::bms_next_member(relation.relids, -1), items::<pg_sys::IndexOptInfo>(relation.indexlist))
        };
        let indexes = indexes.iter().map(|index| index.indexoid).collect();
        Self { first_entry, indexes, rows: relation.rows, cost: cost_of(relation).unwrap_or(0.0) }
    }

    fn is_like(&self, other: &Self) -> bool {
        (self.first_entry, &self.indexes) == (other.first_entry, &other.indexes)
            && is_near(self.rows, other.rows)
            && is_near(self.cost, other.cost)
    }
}

impl Search {
    /// From the paths that have survived for the join of all `inputs`.
    fn of(inputs: Vec<Input>, whole: Ptr<RelOptInfo>) -> Option<Self> {
        let mut search = Self { inputs, joins: BTreeMap::new(), cost: cost_of(whole)? };
        // SAFETY: both are lists of paths.
        let paths = unsafe { [whole.pathlist, whole.partial_pathlist].map(|list| items(list)) };
        paths.into_iter().flatten().try_for_each(|path| search.note(path).map(drop))?;
        Some(search)
    }

    /// Adds the joins within a path, and gives its members.
    fn note(&mut self, path: Ptr<Path>) -> Option<Members> {
        use NodeTag::*;
        // SAFETY: a path has a relation. Each cast is to the node's own type, or to one that starts with the same fields.
        unsafe {
            let has = |input: &Input| pg_sys::bms_is_member(input.first_entry, (*path.parent).relids);
            let members =
                self.inputs.iter().rev().fold(0, |bits, input| bits << 1 | Members::from(has(input)));
            match path.type_ {
                _ if members.is_power_of_two() => {}
                T_NestPath | T_MergePath | T_HashPath => {
                    let join = &*path.raw::<pg_sys::JoinPath>();
                    let mut sides =
                        [self.note(Ptr::of(join.outerjoinpath))?, self.note(Ptr::of(join.innerjoinpath))?];
                    sides.sort_unstable();
                    self.joins.entry(members).or_default().insert(sides);
                }
                T_MaterialPath
                | T_MemoizePath
                | T_GatherPath
                | T_GatherMergePath
                | T_SortPath
                | T_IncrementalSortPath
                | T_ProjectionPath
                | T_UniquePath => {
                    self.note(Ptr::of((*path.raw::<pg_sys::MaterialPath>()).subpath))?;
                }
                _ => return None,
            }
            Some(members)
        }
    }

    /// Builds the joins as the genetic search builds one of its orders.
    ///
    /// # Safety
    /// `relations` are those that `root` is about to join.
    unsafe fn repeat(
        &self,
        root: *mut PlannerInfo,
        relations: &[Ptr<RelOptInfo>],
    ) -> Option<Ptr<RelOptInfo>> {
        let mut built: BTreeMap<Members, _> =
            relations.iter().enumerate().map(|(at, own)| (1 << at, *own)).collect();
        for (members, splits) in &self.joins {
            // SAFETY: the sides are finished and disjoint, and the result is finished as `standard_join_search` does.
            unsafe {
                for [a, b] in splits {
                    built.insert(
                        *members,
                        Ptr::new(make_join_rel(root, built.get(a)?.raw(), built.get(b)?.raw()))?,
                    );
                }
                let joined = *built.get(members)?;
                generate_partitionwise_join_paths(root, joined.raw());
                if !pg_sys::bms_is_subset((*root).all_baserels, joined.relids) {
                    generate_useful_gather_paths(root, joined.raw(), false);
                }
                (!joined.pathlist.is_null()).then(|| set_cheapest(joined.raw()))?;
            }
        }
        let whole = *built.get(&(Members::MAX >> (Members::BITS as usize - relations.len())))?;
        is_near(cost_of(whole)?, self.cost).then_some(whole)
    }
}

unsafe extern "C-unwind" fn search(
    root: *mut PlannerInfo,
    levels: c_int,
    list: *mut List,
) -> *mut RelOptInfo {
    unsafe extern "C" {
        static enable_geqo: bool;
        static geqo_threshold: c_int;
    }
    // SAFETY: these are the arguments of PostgreSQL's own searches. Joins that are given up are taken out of the planner's
    // list, and its hash table is made anew from that.
    boundary(|| unsafe {
        let in_full = || match (&raw const enable_geqo).read_volatile()
            && levels >= (&raw const geqo_threshold).read_volatile()
        {
            true => geqo(root, levels, list),
            false => standard_join_search(root, levels, list),
        };
        let relations: Vec<Ptr<RelOptInfo>> = items(list);
        let is_wanted = (LEAST_RELATIONS..=Members::BITS as usize).contains(&relations.len());
        let Some((at, earlier)) = is_wanted.then(begin_next).flatten() else { return in_full() };
        let inputs: Vec<Input> = relations.iter().copied().map(Input::of).collect();
        let fits = |earlier: &Search| {
            earlier.inputs.len() == inputs.len()
                && earlier.inputs.iter().zip(&inputs).all(|(a, b)| a.is_like(b))
        };
        let known = (*root).join_rel_list.as_ref().map_or(0, |list| list.length);
        let repeated = earlier.filter(fits).and_then(|earlier| {
            let whole = earlier.repeat(root, &relations);
            if whole.is_none() {
                (*root).join_rel_list = pg_sys::list_truncate((*root).join_rel_list, known);
                (*root).join_rel_hash = std::ptr::null_mut();
            }
            pgrx::debug2!(
                "pg_offload {} an earlier join order",
                if whole.is_some() { "repeats" } else { "drops" }
            );
            Some((whole?, Some(earlier)))
        });
        let (whole, record) = repeated.unwrap_or_else(|| {
            let whole = Ptr::of(in_full());
            (whole, Search::of(inputs, whole))
        });
        CURRENT.with_borrow_mut(|current| current.as_mut().map(|(searches, _)| searches[at] = record));
        whole.raw()
    })
}

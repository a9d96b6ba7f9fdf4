//! Read access to PostgreSQL's finished plans.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use pgrx::pg_sys::{self, NodeTag, Oid, Plan, PlannedStmt};

use super::node::{Node, Ptr, items};

const WORTH_COMPILING: Duration = Duration::from_millis(500);
const WORTH_WORKERS: Duration = Duration::from_millis(5);

impl Ptr<Plan> {
    pub fn inputs(self) -> Vec<Self> {
        // SAFETY: each cast is to the node's own type, and each field holds plans.
        unsafe {
            let more = match self.type_ {
                NodeTag::T_Append => items((*self.raw::<pg_sys::Append>()).appendplans),
                NodeTag::T_MergeAppend => items((*self.raw::<pg_sys::MergeAppend>()).mergeplans),
                NodeTag::T_SubqueryScan => vec![Self::of((*self.raw::<pg_sys::SubqueryScan>()).subplan)],
                _ => Vec::new(),
            };
            [self.lefttree, self.righttree]
                .into_iter()
                .filter_map(|input| Self::new(input))
                .chain(more)
                .collect()
        }
    }

    /// Whether most of its work comes after its first row.
    fn streams(self) -> bool {
        2.0 * self.startup_cost < self.total_cost
    }

    /// The range table entry that it reads, if it is a scan of a table; 0 for one that stands for a join.
    fn scanned_entry(self) -> Option<usize> {
        use NodeTag::*;
        let scans = [
            T_SeqScan,
            T_SampleScan,
            T_IndexScan,
            T_IndexOnlyScan,
            T_BitmapHeapScan,
            T_TidScan,
            T_TidRangeScan,
            T_ForeignScan,
        ];
        // SAFETY: each of these starts with a `Scan`.
        scans.contains(&self.type_).then(|| unsafe { (*self.raw::<pg_sys::Scan>()).scanrelid as usize })
    }
}

impl Ptr<PlannedStmt> {
    /// Every node of the plan and of its subplans.
    pub fn nodes(self) -> Vec<Ptr<Plan>> {
        let mut nodes: Vec<_> = self.subplans().into_iter().chain([self.planTree()]).collect();
        let mut next = 0;
        while let Some(node) = nodes.get(next) {
            nodes.append(&mut node.inputs());
            next += 1;
        }
        nodes
    }

    /// Whether an index gives rows in the order of an operator, as in a search for nearest neighbours.
    pub fn searches_neighbours(self) -> bool {
        // SAFETY: each cast is to the node's own type.
        self.nodes().into_iter().any(|node| unsafe {
            match node.type_ {
                NodeTag::T_IndexScan => !(*node.raw::<pg_sys::IndexScan>()).indexorderby.is_null(),
                NodeTag::T_IndexOnlyScan => !(*node.raw::<pg_sys::IndexOnlyScan>()).indexorderby.is_null(),
                _ => false,
            }
        })
    }

    /// Whether an index spares it any rows of a table.
    pub fn searches_index(self) -> bool {
        // SAFETY: each cast is to the node's own type.
        self.nodes().into_iter().any(|node| unsafe {
            match node.type_ {
                NodeTag::T_IndexScan => !(*node.raw::<pg_sys::IndexScan>()).indexqual.is_null(),
                NodeTag::T_IndexOnlyScan => !(*node.raw::<pg_sys::IndexOnlyScan>()).indexqual.is_null(),
                other => other == NodeTag::T_BitmapHeapScan,
            }
        })
    }

    /// How many work on it at a time, its leader included.
    pub fn most_processes(self) -> i32 {
        // SAFETY: each cast is to the node's own type.
        let workers = |node: Ptr<Plan>| unsafe {
            match node.type_ {
                NodeTag::T_Gather => (*node.raw::<pg_sys::Gather>()).num_workers,
                NodeTag::T_GatherMerge => (*node.raw::<pg_sys::GatherMerge>()).num_workers,
                _ => 0,
            }
        };
        1 + self.nodes().into_iter().map(workers).max().unwrap_or(0)
    }

    /// Whether the values of parameters that it was planned without decide which part of an index, or which partitions,
    /// it reads.
    pub fn is_narrowed_by_parameters(self) -> bool {
        let is_parameter = &mut |node: Ptr<Node>| {
            node.cast::<pg_sys::Param>()
                .is_some_and(|param| param.paramkind == pg_sys::ParamKind::PARAM_EXTERN)
        };
        // SAFETY: each cast is to the node's own type, and each field holds expressions.
        let conditions = |node: Ptr<Plan>| unsafe {
            items::<Node>(match node.type_ {
                NodeTag::T_IndexScan => (*node.raw::<pg_sys::IndexScan>()).indexqualorig,
                NodeTag::T_IndexOnlyScan => (*node.raw::<pg_sys::IndexOnlyScan>()).indexqual,
                NodeTag::T_BitmapHeapScan => (*node.raw::<pg_sys::BitmapHeapScan>()).bitmapqualorig,
                NodeTag::T_SeqScan if !self.appendRelations.is_null() => node.qual,
                _ => std::ptr::null_mut(),
            })
        };
        self.nodes().into_iter().flat_map(conditions).any(|condition| condition.contains(is_parameter))
    }

    /// Whether a join or a limit may keep it from ever looking at some rows of a table.
    pub fn may_skip_rows(self) -> bool {
        // SAFETY: the cast is to the node's own type.
        self.nodes().into_iter().any(|node| unsafe {
            match node.type_ {
                NodeTag::T_NestLoop => !(*node.raw::<pg_sys::NestLoop>()).nestParams.is_null(),
                NodeTag::T_MergeJoin => node.inputs().into_iter().any(Ptr::streams),
                NodeTag::T_Limit => node.inputs()[0].streams(),
                _ => false,
            }
        })
    }

    /// Whether it has a part that runs only until it has found enough, or only for the rows that ask for it.
    pub fn may_stop_early(self) -> bool {
        use pg_sys::JoinType::{JOIN_ANTI, JOIN_SEMI};
        // SAFETY: each cast is to the node's own type.
        let stops = |node: Ptr<Plan>| unsafe {
            match node.type_ {
                NodeTag::T_Limit => node.inputs()[0].streams(),
                // Over a sort, it can save only its own work.
                NodeTag::T_WindowAgg if !(*node.raw::<pg_sys::WindowAgg>()).runCondition.is_null() => {
                    let input = node.inputs()[0];
                    input.streams() || input.total_cost < 0.9 * node.total_cost
                }
                NodeTag::T_NestLoop => {
                    matches!((*node.raw::<pg_sys::Join>()).jointype, JOIN_SEMI | JOIN_ANTI)
                }
                _ => false,
            }
        };
        !self.subplans.is_null() || self.nodes().into_iter().any(stops) || self.is_narrowed_by_parameters()
    }

    /// Whether most of its cost is in taking the first rows of an index, once for each row of a join.
    pub fn probes_index(self) -> bool {
        use NodeTag::{T_IndexOnlyScan, T_IndexScan, T_Limit, T_Memoize, T_NestLoop, T_SubqueryScan};
        let probes = |join: Ptr<Plan>| {
            let [outer, inner] = join.inputs()[..] else { return false };
            let chain = std::iter::successors(Some(inner), |node| node.inputs().first().copied());
            let kinds =
                chain.map(|node| node.type_).filter(|kind| !matches!(kind, T_Memoize | T_SubqueryScan));
            matches!(kinds.collect::<Vec<_>>()[..], [T_Limit, T_IndexScan | T_IndexOnlyScan])
                && 2.0 * (join.total_cost - outer.total_cost) > self.planTree().total_cost
        };
        self.nodes().into_iter().filter(|node| node.type_ == T_NestLoop).any(probes)
    }

    /// For a run that is known to be this short, without the compiling and the workers that its estimate asks for.
    pub fn fit_for(self, time: Duration) -> Self {
        super::node::make(PlannedStmt {
            jitFlags: if time < WORTH_COMPILING { 0 } else { self.jitFlags },
            parallelModeNeeded: self.parallelModeNeeded && time >= WORTH_WORKERS,
            ..*self
        })
    }

    /// Whether it updates or deletes. Where another transaction has changed such a row meanwhile, parts of the plan run
    /// again for that row alone.
    pub fn may_recheck_rows(self) -> bool {
        self.hasModifyingCTE
            || !matches!(self.commandType, pg_sys::CmdType::CMD_SELECT | pg_sys::CmdType::CMD_INSERT)
    }

    pub fn runs_backward(self) -> bool {
        // SAFETY: takes any plan.
        unsafe { pg_sys::ExecSupportsBackwardScan(self.planTree) }
    }

    /// Whether `WHERE CURRENT OF` can find the row of a table that a cursor with this plan stands on.
    pub fn has_current_row(self) -> bool {
        use NodeTag::{T_Append, T_Limit, T_Result, T_SubqueryScan};
        let mut pending = vec![self.planTree()];
        while let Some(node) = pending.pop() {
            if node.scanned_entry().is_some() {
                return true;
            } else if matches!(node.type_, T_Append | T_Limit | T_Result | T_SubqueryScan) {
                pending.append(&mut node.inputs());
            }
        }
        false
    }

    /// The tables that it may read. The result does not depend on the rows of any other.
    pub fn scanned_tables(self) -> HashSet<Oid> {
        let (rtable, entries): (_, Vec<usize>) =
            (self.rtable(), self.nodes().into_iter().filter_map(Ptr::scanned_entry).collect());
        if entries.contains(&0) {
            return rtable.iter().map(|entry| entry.relid).collect();
        }
        entries.into_iter().map(|entry| rtable[entry - 1].relid).collect()
    }

    /// By table, the partitions and children that the planner found. The catalogs may name others by now, since it
    /// waited for their locks after it had listed them.
    pub fn children(self) -> HashMap<Oid, Vec<Oid>> {
        let rtable = self.rtable();
        let mut children = HashMap::<Oid, Vec<Oid>>::new();
        for link in self.appendRelations().into_iter().filter(|link| link.parent_reloid != Oid::INVALID) {
            children.entry(link.parent_reloid).or_default().push(rtable[link.child_relid as usize - 1].relid);
        }
        children
    }

    /// A statement like this one that also has the locks, privilege checks and dependencies of `other`.
    pub fn answering_for(self, other: Self) -> Self {
        // SAFETY: the lists are joined into new ones, which keeps every index valid.
        unsafe {
            super::node::make(PlannedStmt {
                relationOids: pg_sys::list_concat_copy(self.relationOids, other.relationOids),
                invalItems: pg_sys::list_concat_copy(self.invalItems, other.invalItems),
                dependsOnRole: self.dependsOnRole || other.dependsOnRole,
                transientPlan: self.transientPlan || other.transientPlan,
                queryId: other.queryId,
                ..*self.with_tables_of(other)
            })
        }
    }
}

/// The share of a cursor's rows that its plan is chosen for.
pub fn cursor_tuple_fraction() -> f64 {
    // SAFETY: reads a setting.
    unsafe { pg_sys::cursor_tuple_fraction }
}

/// PostgreSQL's cost of reading a page at random, in units of reading one in sequence.
pub fn random_page_cost() -> f64 {
    // SAFETY: reads a setting.
    unsafe { pg_sys::random_page_cost }
}

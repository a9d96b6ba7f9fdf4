//! Weighs a statement, whole and in fragments, and keeps a record of each verdict.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;

use offload_dpu::runtime::memory::reusing;
use offload_plan::physical;
use offload_plan::pruner::SwitchMode;
use pgrx::pg_sys::{CmdType, NodeTag, PlannedStmt};

use super::outputs::Needs;
use super::overruns::Earlier;
use super::split::Splitter;
use super::statistics::TableStatistics;
use super::{cost, shards};
use crate::context::Context;
use crate::pg::custom_path::{self, Offer};
use crate::pg::custom_scan::Private;
use crate::pg::node::{Node, Ptr, Query};
use crate::scan::Fragment;
use crate::scan::contest::{self, Estimates};
use crate::settings::{self, Mode};
use crate::shared::history;
use crate::translate::translate;

/// What was decided about one fragment. Times are in nanoseconds.
#[derive(Default)]
pub struct Verdict {
    pub fragment: String,
    pub is_offloaded: bool,
    pub postgres: Option<f64>,
    pub engine: Option<f64>,
    pub reasons: Vec<String>,
    /// Whether it reads a table, or a column, that has no copy.
    lacks_copy: bool,
}

const WHOLE: &str = "the whole statement";

impl Verdict {
    pub fn against(reason: String) -> Self {
        Self::on(WHOLE.into(), reason)
    }

    pub fn has_lost_by_cost(&self) -> bool {
        !self.is_offloaded && self.engine.is_some() && !self.lacks_copy
    }

    pub fn on(fragment: String, reason: String) -> Self {
        Self { fragment, reasons: vec![reason], ..Self::default() }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Purpose {
    Run,
    /// For `offload.why`, which leaves no record.
    Explain,
    /// For `offload.advise`, since none of the statement's tables has a copy.
    Observe,
}

pub struct Decision<'a> {
    pub context: Context<'a>,
    pub mode: Mode,
    pub switch: SwitchMode,
    pub purpose: Purpose,
    pub earlier: Earlier,
    /// Whether a hint or `require` asks for the engine.
    pub is_insisted_on: bool,
    /// What it takes to weigh the statement once.
    pub planning: f64,
    /// The whole statement's comes first.
    pub verdicts: Vec<Verdict>,
}

/// The same for two plans of a fragment as long as only their estimates change.
fn fingerprint(query: &physical::Query, fallback: Ptr<PlannedStmt>) -> u64 {
    let mut hasher = DefaultHasher::new();
    query.visit(&mut |node| postcard::to_stdvec(&node.op).expect("a plan serializes").hash(&mut hasher));
    query.tables.iter().for_each(|table| table.oid.hash(&mut hasher));
    fallback.nodes().iter().for_each(|node| node.type_.hash(&mut hasher));
    hasher.finish()
}

impl Decision<'_> {
    /// Whether the engine can run `query`, and under `auto`, can do so from the store or from small tables.
    pub fn is_eligible(&self, query: Ptr<Query>) -> bool {
        translate(&self.context, query).is_ok_and(|translation| {
            self.mode != Mode::Auto
                || self.purpose == Purpose::Observe
                || !TableStatistics::new(&translation.query.tables, &translation.nodes)
                    .has_large_unloaded_table()
        })
    }

    /// The scan that runs `query`, if the engine can and should. `ordinary` is PostgreSQL's plan, if that is known.
    pub fn weigh(
        &mut self,
        fragment: String,
        query: Ptr<Query>,
        ordinary: Option<Ptr<PlannedStmt>>,
    ) -> Option<Offer> {
        let mut verdict = Verdict { fragment, postgres: ordinary.map(cost::postgres), ..Verdict::default() };
        let offer =
            self.offer(query, ordinary, &mut verdict).map_err(|reasons| verdict.reasons = reasons).ok();
        self.verdicts.push(Verdict { is_offloaded: offer.is_some(), ..verdict });
        offer
    }

    /// The time until the statement's reader has the rows that it is taken to want.
    fn awaited(&self, statement: Ptr<PlannedStmt>) -> f64 {
        let is_partly_read = self.context.request.is_for_cursor();
        cost::postgres_until(
            statement,
            if is_partly_read { cost::fetched_share(self.context.statement) } else { 1.0 },
        )
    }

    /// Why a fragment stays in PostgreSQL although the engine's estimate is the lower one.
    fn objection(&self, estimates: &Estimates, fallback: Ptr<PlannedStmt>) -> Option<&'static str> {
        if estimates.postgres < cost::WORTH_RISKING && fallback.is_narrowed_by_parameters() {
            return Some("PostgreSQL's plan may be far cheaper, depending on its parameters");
        }
        if estimates.may_stop_early && estimates.postgres < cost::EARLY_STOP_MARGIN * estimates.engine {
            return Some("PostgreSQL's plan is nearly as cheap, and may stop early");
        }
        // A plan may be cached, so a run looks this up for itself.
        let is_asked = self.purpose == Purpose::Explain && settings::ADAPTIVE.get();
        (is_asked && history::find(estimates.fingerprint)?.prefers_postgres).then_some(contest::LEARNED)
    }

    fn offer(
        &self,
        query: Ptr<Query>,
        ordinary: Option<Ptr<PlannedStmt>>,
        verdict: &mut Verdict,
    ) -> Result<Offer, Vec<String>> {
        let translation = translate(&self.context, query)?;
        if ordinary.is_none() && translation.has_lazy_output {
            return Err(vec![
                "it has a column that can fail, which PostgreSQL computes only where it is used".into(),
            ]);
        }
        if ordinary.is_none()
            && self.mode == Mode::Auto
            && translation.can_fail_late
            && self.context.statement.may_skip_rows()
        {
            return Err(vec![
                "it has a condition that can fail, on rows that PostgreSQL's plan may never read".into(),
            ]);
        }
        let statistics = TableStatistics::new(&translation.query.tables, &translation.nodes);
        let (reads, parts): (Vec<_>, Vec<_>) = translation.shards.into_iter().unzip();
        if ordinary.is_none() && !statistics.has_user_table() && parts.is_empty() {
            return Err(vec!["it reads no table".into()]);
        }
        let compiled = reusing(|| offload_compiler::compile(translation.query, &statistics, self.switch))
            .map_err(|error| vec![error.to_string()])?;
        let fallback = ordinary.unwrap_or_else(|| {
            self.context.request.plan_part(query, !self.context.statement.may_recheck_rows())
        });
        let is_for_cursor = self.context.request.is_for_cursor();
        let wants_vectors = self.context.request.wants_vectors() && ordinary.is_some();
        let handing_over = if wants_vectors { cost::handing_over(&compiled) } else { 0.0 };
        let mut engine = cost::engine(&compiled, &statistics) - handing_over;
        let overrun = self.earlier.overrun.filter(|it| ordinary.is_some() && it.is_worth_trying(engine));
        let unpriced = if is_for_cursor { 0.0 } else { cost::unpriced(fallback, &compiled) };
        let estimated = handing_over
            + unpriced
            + if ordinary.is_some() { self.awaited(fallback) } else { cost::postgres(fallback) };
        let postgres = overrun.map_or(estimated, |overrun| overrun.nanoseconds);
        let is_by_cost = self.mode == Mode::Auto && parts.is_empty();
        if self.mode == Mode::Auto && !is_by_cost {
            let excess = engine - postgres;
            if let Some(reason) = shards::objection(&parts, fallback, is_for_cursor, excess) {
                return Err(vec![reason.into()]);
            }
            engine = engine.min(shards::OFFERED_SHARE * postgres);
        }
        let mut reasons = if parts.is_empty() { statistics.lacking(&compiled.query) } else { Vec::new() };
        verdict.postgres = Some(postgres);
        verdict.engine = Some(engine);
        verdict.lacks_copy = !reasons.is_empty();
        let gain = postgres - cost::engine_at_best(&compiled);
        let is_counted = self.verdicts.first().is_some_and(|whole| whole.engine.is_some());
        if gain > 0.0 && !is_counted && self.purpose != Purpose::Explain && settings::TRACK_WORKLOAD.get() {
            statistics.record_gain(&compiled.query, gain / 1e9);
        }
        if is_by_cost && (engine >= postgres || !statistics.has_copy()) {
            reasons.extend((engine >= postgres).then(|| "PostgreSQL's plan is cheaper".into()));
            return Err(reasons);
        }
        let estimates = is_by_cost.then(|| Estimates {
            fingerprint: overrun.map_or_else(
                || fingerprint(&compiled.query, fallback) ^ u64::from(wants_vectors),
                |it| it.fingerprint,
            ),
            is_measured: overrun.is_some(),
            digest: self.earlier.digest.filter(|_| ordinary.is_some()),
            engine,
            postgres,
            may_stop_early: overrun.is_some() || fallback.may_stop_early(),
            probes_index: fallback.probes_index(),
            is_for_cursor,
        });
        if let Some(reason) = estimates.and_then(|estimates| self.objection(&estimates, fallback)) {
            return Err(vec![reason.into()]);
        }
        if self.purpose == Purpose::Explain {
            let note = |(call, time): (&usize, &f64)| {
                let name = &translation.calls[*call].1;
                format!(
                    "PostgreSQL evaluates {name} for it, on one thread: about {:.0}% of its time",
                    100.0 * time / engine
                )
            };
            verdict.reasons = compiled.host_work.iter().map(note).collect();
        }
        let may_be_left_unread = ordinary.is_none() || is_for_cursor;
        let fragment = Fragment {
            estimates,
            query: Arc::new(compiled.query),
            params: translation.params,
            calls: translation.calls,
            shards: reads,
            can_fail_late: translation.can_fail_late,
            is_required: self.mode == Mode::Require && ordinary.is_some(),
            is_speculative: translation.is_speculative || (translation.can_fail_late && may_be_left_unread),
        };
        let private = Private {
            bytes: postcard::to_stdvec(&fragment).expect("a plan serializes"),
            fallback,
            nodes: translation.nodes,
        };
        Ok(Offer { private, cost: engine / cost::UNIT, rows: compiled.rows })
    }

    /// The statement to run instead of `ordinary`, which is PostgreSQL's plan for `query`, if there is a better one.
    pub fn decide(&mut self, query: Ptr<Query>, ordinary: Ptr<PlannedStmt>) -> Option<Ptr<PlannedStmt>> {
        let request = self.context.request;
        let name = String::from(WHOLE);
        let query = request.with_functions_inlined(query);
        let locks_rows = &mut |node: Ptr<Node>| node.cast::<Query>().is_some_and(|it| !it.rowMarks.is_null());
        let obstacles = [
            (
                !ordinary.rowMarks.is_null() && query.node().contains(locks_rows),
                "it locks rows with FOR UPDATE or FOR SHARE",
            ),
            (
                ordinary.nodes().iter().any(|node| node.type_ == NodeTag::T_CustomScan),
                "another extension runs a part of it",
            ),
            (
                ordinary.searches_neighbours(),
                "an index finds its nearest neighbours, and may do so approximately",
            ),
            (
                request.is_for_cursor() && ordinary.has_current_row() && !self.is_insisted_on,
                "its cursor can be named in WHERE CURRENT OF: an OFFLOAD hint gives that up",
            ),
        ];
        let reasons: Vec<String> =
            obstacles.iter().filter(|(applies, _)| *applies).map(|(_, reason)| (*reason).into()).collect();
        if !reasons.is_empty() {
            self.verdicts.push(Verdict {
                fragment: name,
                postgres: Some(cost::postgres(ordinary)),
                reasons,
                ..Verdict::default()
            });
            return None;
        }
        // A cursor that does not say whether it scrolls does so if PostgreSQL's plan can run backward.
        let scrolls = request.wants_scrolling() || (request.may_scroll() && ordinary.runs_backward());
        let may_be_split = crate::pg::version::spell_out_keys(query);
        let whole =
            self.weigh(name, query, Some(ordinary)).map(|offer| custom_path::statement(&offer, scrolls));
        let Verdict { engine, lacks_copy, .. } = self.verdicts[0];
        let parts_may_help = match self.mode {
            _ if self.purpose == Purpose::Observe => {
                engine.is_none() && cost::postgres(ordinary) > cost::WORTH_SPLITTING
            }
            Mode::Require => query.commandType != CmdType::CMD_SELECT,
            Mode::Auto => {
                (engine.is_none() || lacks_copy)
                    && self.awaited(ordinary) > cost::PLANNINGS_TO_SPLIT * self.planning
            }
            Mode::Force | Mode::Off => whole.is_none(),
        };
        if !parts_may_help || !may_be_split {
            return whole;
        }

        let mut splitter = Splitter { decision: self, offers: Vec::new(), needs: Needs::of(query) };
        let split = splitter.split(query, engine.is_none());
        let offers = splitter.offers;
        if offers.is_empty() {
            return whole;
        }
        let partial = custom_path::plan_with(offers, || request.scrolling(scrolls).plan_variant(split))
            .answering_for(ordinary);
        let is_best =
            self.mode != Mode::Auto || self.awaited(partial) < self.awaited(whole.unwrap_or(ordinary));
        let (losers, why) = match is_best {
            true => (&mut self.verdicts[..1], "it is cheaper to offload only parts of it"),
            false => (&mut self.verdicts[1..], "the statement as a whole is cheaper without this fragment"),
        };
        for verdict in losers.iter_mut().filter(|verdict| verdict.is_offloaded) {
            verdict.is_offloaded = false;
            verdict.reasons = vec![why.into()];
        }
        if is_best { Some(partial) } else { whole }
    }
}

//! Functions of `timestamptz` that depend on a time zone.

use std::sync::Arc;

use offload_plan::calendar::{DAY, Field, Interval, TIMESTAMPS};
use offload_plan::zone::{Zone, Zoned};
use offload_plan::{Func, Type, zone};
use offload_vector::{Bounds, Data, Ints, simd};

use super::binding::{Binding, Invocation, Signature};
use super::call::Call;
use super::date_arithmetic::shifted;
use super::datetime::{ADD_INTERVAL, EXTRACT, MODERN, epoch, field, is_epoch, step, whole_field};
use super::descriptor::{CallSite, Compute, Kernel, Notation, SIMPLE, Scalar, Spread, always, never};

pub static FAMILY: &[&Scalar] = &[&IN_ZONE];

/// Its argument is within `zone::NATIVE`.
static IN_ZONE: Scalar = Scalar {
    notation: Notation::Call("zoned"),
    signatures: &[
        Signature { functions: "timestamp(timestamptz)", bind: |_| Some(local(0)) },
        Signature {
            functions: "date(timestamptz)",
            bind: |_| Some(local(0).then(Type::Timestamp, Func::Cast)),
        },
        Signature { functions: "timestamptz(timestamp) timestamptz(date)", bind: |_| Some(instant()) },
        Signature {
            functions: "timezone(text,timestamptz)",
            bind: |call| Some(zoned(1, (Zoned::ToLocal, Some(zone_name(call, 0)?)))),
        },
        Signature {
            functions: "timezone(text,timestamp)",
            bind: |call| Some(zoned(1, (Zoned::ToInstant, Some(zone_name(call, 0)?)))),
        },
        Signature {
            functions: "timestamptz_pl_interval",
            bind: |call| step(call).map_or_else(|| shifted(true, false), plus),
        },
        Signature {
            functions: "timestamptz_mi_interval",
            bind: |call| step(call).map_or_else(|| shifted(true, true), |step| plus(step.negated()?)),
        },
        Signature {
            functions: "extract(text,timestamptz)",
            bind: |call| if is_epoch(call) { Some(epoch()) } else { field(call).map(extracted) },
        },
        Signature {
            functions: "date_part(text,timestamptz)",
            bind: |call| {
                if is_epoch(call) {
                    super::date_arithmetic::float_epoch()
                } else {
                    Some(extracted(whole_field(call)?).then(Type::Numeric, Func::Cast))
                }
            },
        },
        Signature { functions: "date_trunc(text,timestamptz)", bind: |call| truncated(call, None) },
        Signature {
            functions: "date_trunc(text,timestamptz,text)",
            bind: |call| truncated(call, Some(zone_name(call, 2)?)),
        },
    ],
    is_strict: true,
    can_fail: always,
    is_serial: never,
    shows_variants: false,
    cost: |_| SIMPLE,
    spread: |_| Spread::Unknown,
    kernel: Kernel::Prepared(prepare),
};

/// What to do, and in the zone of which name, or else in the session's.
type Options = (Zoned, Option<Vec<u8>>);

/// Of the argument at a position.
fn zoned(position: usize, options: Options) -> Binding {
    Binding::of(position, IN_ZONE.with(options)).within(position, MODERN)
}

fn local(position: usize) -> Binding {
    zoned(position, (Zoned::ToLocal, None))
}

fn instant() -> Binding {
    let options: Options = (Zoned::ToInstant, None);
    Binding::call(Func::Cast).then(Type::Timestamp, IN_ZONE.with(options)).within(0, MODERN)
}

/// A name with no slash in it, and no colon before it, may be an abbreviation, which takes precedence.
fn zone_name(call: &dyn Invocation, position: usize) -> Option<Vec<u8>> {
    call.constant_bytes(position)
        .filter(|name| (name.contains(&b'/') || name.starts_with(b":")) && call.knows_zone(name))
}

fn plus(step: Interval) -> Option<Binding> {
    if step.months == 0 && step.days == 0 {
        return Some(Binding::of(0, ADD_INTERVAL.with(step)));
    }
    is_short(step).then(|| zoned(0, (Zoned::Add(step), None)))
}

fn extracted(field: Field) -> Binding {
    local(1).then(Type::Timestamp, EXTRACT.with(field))
}

fn truncated(call: &dyn Invocation, name: Option<Vec<u8>>) -> Option<Binding> {
    Some(zoned(1, (Zoned::Truncate(field(call).filter(|field| field.truncates())?), name)))
}

fn prepare(site: &CallSite) -> Box<dyn Compute> {
    let (op, name): Options = site.options();
    let mut known: Option<Arc<Zone>> = None;
    Box::new(move |call: &mut Call| {
        let zone = match &mut known {
            Some(zone) => zone,
            unknown => unknown.insert(call.env.zone(name.clone())?),
        };
        let Ints { values, bounds } = call.args[0].ints();
        if let Some(shift) = zone.shift(op, bounds.min, bounds.max) {
            let bounds = Bounds { min: bounds.min + shift, max: bounds.max + shift };
            return Ok(Data::Int(Ints { values: simd::map(values, |value| value + shift).into(), bounds }));
        }
        let mut hint = 0;
        Ok(Data::Int(call.each(0, |row| zone.apply(op, values[row], &mut hint))?.into()))
    })
}

/// Reads timestamps as they are, or instants in the session's zone, for a kernel that leaves odd ones to PostgreSQL.
#[derive(Clone)]
pub(super) struct Clock {
    is_zoned: bool,
    zone: Option<Arc<Zone>>,
    hint: usize,
}

impl Clock {
    pub fn new(is_zoned: bool) -> Self {
        Self { is_zoned, zone: None, hint: 0 }
    }

    /// Comes before any use for a batch.
    pub fn set(&mut self, call: &Call) -> offload_plan::Result<()> {
        if self.is_zoned && self.zone.is_none() {
            self.zone = Some(call.env.zone(None)?);
        }
        Ok(())
    }

    /// Nothing for an infinite value.
    #[inline]
    pub fn local(&mut self, value: i64) -> Option<i64> {
        let Some(rules) = &self.zone else { return TIMESTAMPS.contains(&value).then_some(value) };
        zone::NATIVE.contains(&value).then(|| rules.apply(Zoned::ToLocal, value, &mut self.hint).ok())?
    }

    pub fn add(&mut self, value: i64, step: Interval) -> Option<i64> {
        (is_short(step) && zone::NATIVE.contains(&value)).then_some(())?;
        self.zone
            .as_ref()
            .map_or_else(|| step.add_to(value), |rules| rules.apply(Zoned::Add(step), value, &mut self.hint))
            .ok()
    }
}

fn is_short(step: Interval) -> bool {
    i64::from(step.months).abs() * 31 + i64::from(step.days).abs() + (step.micros / DAY).abs()
        < zone::MAX_STEP / DAY
}

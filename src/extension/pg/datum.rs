//! SQL types, and their values in PostgreSQL's form and in the engine's.
//!
//! Every type has a form in the engine. One that it knows nothing about travels as its bytes.

use offload_dpu::runtime::memory::Claim;
use offload_plan::{LogicalType, Type, Value};
use offload_store::ColumnBuilder;
use offload_vector::values::numeric::{read_numeric, write_numeric};
use offload_vector::{Column, Data};
use pgrx::pg_sys::{self, Datum, Oid};
use serde::{Deserialize, Serialize};

use super::error::{check_interrupts, server_functions};
use super::node::Ptr;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct SqlType {
    /// Never a domain: that is replaced by its base type.
    pub oid: u32,
    pub logical: LogicalType,
    /// The physical type, which follows from the logical one.
    pub ty: Type,
    /// As in `pg_type`: -1 for a varlena and -2 for a C string.
    pub(super) len: i16,
    pub(super) by_value: bool,
}

/// The bytes that a varlena takes where it lies, header included.
///
/// # Safety
/// `start` is the start of a varlena.
#[inline(always)]
pub(super) unsafe fn varlena_size(start: *const u8) -> usize {
    const { assert!(cfg!(target_endian = "little")) };
    // SAFETY: the first byte says which header there is.
    unsafe {
        match *start {
            1 => pgrx::varsize_any(start.cast()),
            short if short & 1 == 1 => usize::from(short >> 1),
            _ => start.cast::<u32>().read_unaligned() as usize >> 2,
        }
    }
}

/// The bytes that fetching a varlena from outside its page brings, or 0.
///
/// # Safety
/// `start` is the start of a varlena.
#[inline]
pub(super) unsafe fn external_size(start: *const u8) -> usize {
    // SAFETY: the caller's contract.
    unsafe { if *start == 1 { raw_size(start) } else { 0 } }
}

/// # Safety
/// `start` is the start of a varlena.
#[cold]
unsafe fn raw_size(start: *const u8) -> usize {
    // SAFETY: the caller's contract.
    unsafe { pg_sys::toast_raw_datum_size(Datum::from(start)) }
}

/// # Safety
/// `start` is the start of a varlena that is neither compressed nor external, and outlives `'a`.
#[inline(always)]
unsafe fn plain_payload<'a>(start: *const u8) -> &'a [u8] {
    // SAFETY: the caller's contract.
    unsafe {
        let header = if *start & 1 == 1 { 1 } else { 4 };
        std::slice::from_raw_parts(start.add(header), varlena_size(start) - header)
    }
}

/// Gives `read` the payload of a varlena.
///
/// # Safety
/// `start` is the start of a varlena.
#[inline(always)]
unsafe fn with_payload<T>(start: *const u8, read: impl FnOnce(&[u8]) -> T) -> T {
    // SAFETY: the caller's contract.
    unsafe {
        if *start == 1 || *start & 3 == 2 {
            return with_fetched(start, read);
        }
        read(plain_payload(start))
    }
}

/// Apart from its caller, because the guard around a call to PostgreSQL keeps a function from being inlined.
///
/// # Safety
/// `start` is the start of a varlena that is compressed or external.
#[cold]
#[inline(never)]
unsafe fn with_fetched<T>(start: *const u8, read: impl FnOnce(&[u8]) -> T) -> T {
    server_functions! { fn detoast_attr(value: *mut u8) -> *mut u8; }
    check_interrupts();
    // SAFETY: the caller's contract, under which the result is a fresh copy.
    unsafe {
        let _counted = Claim::new(raw_size(start));
        let fetched = detoast_attr(start.cast_mut());
        let result = read(plain_payload(fetched));
        pg_sys::pfree(fetched.cast());
        result
    }
}

impl SqlType {
    /// Whether its values have a header, and may be compressed or stored out of line.
    pub fn is_varlena(self) -> bool {
        self.len == -1
    }

    pub fn is_jsonb(self) -> bool {
        self.oid == pg_sys::JSONBOID.to_u32()
    }

    pub fn of(oid: Oid) -> Self {
        let (logical, len) = match oid {
            pg_sys::BOOLOID => (LogicalType::Bool, 1),
            pg_sys::INT2OID => (LogicalType::Int2, 2),
            pg_sys::INT4OID => (LogicalType::Int4, 4),
            pg_sys::INT8OID => (LogicalType::Int8, 8),
            pg_sys::FLOAT4OID => (LogicalType::Float4, 4),
            pg_sys::FLOAT8OID => (LogicalType::Float8, 8),
            pg_sys::NUMERICOID => (LogicalType::Numeric, -1),
            pg_sys::TEXTOID | pg_sys::VARCHAROID => (LogicalType::Text, -1),
            pg_sys::BPCHAROID => (LogicalType::Char, -1),
            pg_sys::DATEOID => (LogicalType::Date, 4),
            pg_sys::TIMESTAMPOID => (LogicalType::Timestamp, 8),
            pg_sys::TIMESTAMPTZOID => (LogicalType::TimestampTz, 8),
            pg_sys::TIMEOID => (LogicalType::Time, 8),
            pg_sys::OIDOID => (LogicalType::Oid, 4),
            pg_sys::BYTEAOID => (LogicalType::Bytea, -1),
            pg_sys::UUIDOID => (LogicalType::Uuid, 16),
            pg_sys::INTERVALOID => (LogicalType::Interval, 16),
            _ => return Self::look_up(oid),
        };
        Self { oid: oid.to_u32(), logical, ty: logical.physical(), len, by_value: (1..=8).contains(&len) }
    }

    fn look_up(oid: Oid) -> Self {
        // SAFETY: the type cache raises an error for an unknown OID, and never frees an entry.
        let entry = unsafe { &*pg_sys::lookup_type_cache(oid, 0) };
        let logical = match entry.typtype as u8 {
            // SAFETY: as above.
            pg_sys::TYPTYPE_DOMAIN => return Self::of(unsafe { pg_sys::getBaseType(oid) }),
            pg_sys::TYPTYPE_ENUM => LogicalType::Enum,
            _ => LogicalType::Opaque,
        };
        Self {
            oid: oid.to_u32(),
            logical,
            ty: logical.physical(),
            len: entry.typlen,
            by_value: entry.typbyval,
        }
    }

    /// The engine's form of a value that is passed by value, whatever the datum's unused bits hold.
    #[inline]
    fn integer(self, datum: Datum) -> i64 {
        let unused = 64 - 8 * self.len as u32;
        let shifted = (datum.value() as u64) << unused;
        let is_signed = self.logical.is_integer() || self.logical == LogicalType::Date;
        if is_signed { shifted as i64 >> unused } else { (shifted >> unused) as i64 }
    }

    #[inline]
    fn float(self, datum: Datum) -> f64 {
        let bits = datum.value() as u64;
        if self.ty == Type::Float4 { f32::from_bits(bits as u32).into() } else { f64::from_bits(bits) }
    }

    /// # Safety
    /// `datum` is a value of this type, which is passed by reference.
    #[inline(always)]
    unsafe fn with_bytes<T>(self, datum: Datum, read: impl FnOnce(&[u8]) -> T) -> T {
        let start = datum.cast_mut_ptr::<u8>();
        // SAFETY: the caller's contract.
        unsafe {
            match self.len {
                -1 => with_payload(start, read),
                -2 => read(std::ffi::CStr::from_ptr(start.cast()).to_bytes_with_nul()),
                len => read(std::slice::from_raw_parts(start, len as usize)),
            }
        }
    }

    /// # Safety
    /// `datums` are values of this type.
    #[inline]
    pub(super) unsafe fn extend(self, datums: impl Iterator<Item = Datum>, column: &mut ColumnBuilder) {
        // SAFETY: the caller's contract.
        unsafe {
            match self.ty {
                Type::Text if self.by_value => {
                    datums.for_each(|it| column.push_text(&it.value().to_le_bytes()[..self.len as usize]))
                }
                Type::Text => datums.for_each(|it| self.with_bytes(it, |bytes| column.push_text(bytes))),
                Type::Numeric => {
                    datums.for_each(|it| column.push_numeric(with_payload(it.cast_mut_ptr(), read_numeric)))
                }
                Type::Float4 | Type::Float8 => {
                    column.extend_ints(datums.map(|it| self.float(it).to_bits() as i64))
                }
                _ => column.extend_ints(datums.map(|it| self.integer(it))),
            }
        }
    }

    /// # Safety
    /// `datum` is a value of this type, or nothing for a null.
    pub(super) unsafe fn value(self, datum: Option<Datum>) -> Value {
        let Some(datum) = datum else { return Value::Null };
        // SAFETY: the caller's contract.
        unsafe {
            match self.ty {
                Type::Text if self.by_value => {
                    Value::Text(datum.value().to_le_bytes()[..self.len as usize].into())
                }
                Type::Text => Value::Text(self.with_bytes(datum, <[u8]>::to_vec)),
                Type::Numeric => Value::Numeric(self.with_bytes(datum, read_numeric)),
                Type::Float4 | Type::Float8 => Value::Float(self.float(datum)),
                Type::Bool => Value::Bool(self.integer(datum) != 0),
                _ => Value::Int(self.integer(datum)),
            }
        }
    }
}

/// Makes datums of one type. Each is valid until the next is made.
pub(super) struct DatumWriter {
    sql: SqlType,
    /// Of words, for their alignment.
    buffer: Vec<u64>,
    digits: Vec<u16>,
}

impl DatumWriter {
    pub fn new(sql: SqlType) -> Self {
        Self { sql, buffer: Vec::new(), digits: Vec::new() }
    }

    /// Nothing for a null.
    #[inline]
    pub fn write(&mut self, column: &Column, row: usize) -> Option<Datum> {
        Some(match &column.data {
            _ if !column.is_valid(row) => return None,
            Data::Bool(flags) => Datum::from(flags[row] != 0),
            Data::Int(ints) => Datum::from(ints.values[row]),
            Data::Float(values) if self.sql.ty == Type::Float4 => {
                Datum::from((values[row] as f32).to_bits() as i32)
            }
            Data::Float(values) => Datum::from(values[row].to_bits()),
            Data::Text(texts) => self.write_bytes(texts.get(row)),
            Data::Decimal(_) | Data::Numeric(_) => {
                let mut digits = std::mem::take(&mut self.digits);
                write_numeric(&column.numeric(row), &mut digits);
                // SAFETY: any initialized memory can be read as bytes.
                let datum = self.write_bytes(unsafe { digits.align_to().1 });
                self.digits = digits;
                datum
            }
        })
    }

    #[inline]
    pub fn write_bytes(&mut self, bytes: &[u8]) -> Datum {
        if self.sql.by_value {
            let sign =
                if bytes.last().is_some_and(|last| *last >= 0x80) && self.sql.logical != LogicalType::Enum {
                    -1
                } else {
                    0
                };
            return Datum::from(bytes.iter().rfold(sign, |word: i64, byte| word << 8 | i64::from(*byte)));
        }
        let header = if self.sql.len == -1 { 4 } else { 0 };
        let size = header + bytes.len();
        if self.buffer.len() * 8 < size {
            self.buffer.resize(size.div_ceil(8), 0);
        }
        // SAFETY: any bytes make valid words.
        let out = unsafe { self.buffer.align_to_mut::<u8>().1 };
        out[..header].copy_from_slice(&((size as u32) << 2).to_ne_bytes()[..header]);
        out[header..size].copy_from_slice(bytes);
        Datum::from(out.as_mut_ptr())
    }
}

/// The type and the values of an array's elements; nothing if `ty` is not an array's.
///
/// # Safety
/// `array` is a value of type `ty`.
pub(super) unsafe fn elements(array: Datum, ty: Oid) -> Option<(SqlType, Vec<Value>)> {
    let element = super::catalog::element_type(ty)?;
    // SAFETY: the array is taken apart by its own type.
    unsafe {
        let sql = SqlType::of(element);
        let align = (*pg_sys::lookup_type_cache(element, 0)).typalign;
        let array = pg_sys::pg_detoast_datum(array.cast_mut_ptr()).cast();
        let mut datums = std::ptr::null_mut();
        let mut nulls = std::ptr::null_mut();
        let mut count = 0;
        pg_sys::deconstruct_array(
            array,
            element,
            sql.len.into(),
            sql.by_value,
            align,
            &mut datums,
            &mut nulls,
            &mut count,
        );
        Some((
            sql,
            (0..count as usize).map(|i| sql.value((!*nulls.add(i)).then(|| *datums.add(i)))).collect(),
        ))
    }
}

impl Ptr<pg_sys::Const> {
    pub fn value(self) -> Value {
        // SAFETY: a constant holds a value of its type.
        unsafe { SqlType::of(self.consttype).value((!self.constisnull).then_some(self.constvalue)) }
    }

    /// The type and the values of its elements, if it is an array and not null.
    pub fn elements(self) -> Option<(SqlType, Vec<Value>)> {
        // SAFETY: a constant holds a value of its type.
        (!self.constisnull).then(|| unsafe { elements(self.constvalue, self.consttype) })?
    }
}

//! The PostgreSQL extension: the only crate that links the server.
//!
//! `planner` offers each statement to `translate` and the compiler, and `scan` runs the result. `copies`
//! keeps the columnar copies right, and `workers` keeps them current. All of them reach PostgreSQL
//! through `pg`.

mod arrow;
mod commands;
mod context;
mod copies;
mod folds;
#[cfg(test)]
mod fuzz;
mod pg;
mod planner;
mod scan;
mod settings;
mod shards;
mod share;
mod shared;
mod simulate;
mod translate;
mod views;
mod workers;
mod workload;

pgrx::pg_module_magic!();

pg::function::sql_functions! {
    offload_load, pg_finfo_offload_load => commands::load;
    offload_unload, pg_finfo_offload_unload => commands::unload;
    offload_refresh, pg_finfo_offload_refresh => commands::refresh;
    offload_verify, pg_finfo_offload_verify => commands::verify;
    offload_why, pg_finfo_offload_why => planner::why;
    offload_notice_listing, pg_finfo_offload_notice_listing => commands::notice_listing;
    offload_write_listing, pg_finfo_offload_write_listing => commands::write_listing;
    offload_advise, pg_finfo_offload_advise => workload::advice::advise;
    offload_reason_rows, pg_finfo_offload_reason_rows => workload::reasons::rows;
    offload_learned_rows, pg_finfo_offload_learned_rows => workload::learned::rows;
    offload_forget, pg_finfo_offload_forget => workload::learned::forget;
    offload_arrow, pg_finfo_offload_arrow => arrow::arrow;
    offload_simulate, pg_finfo_offload_simulate => simulate::simulate;
    offload_switch_program, pg_finfo_offload_switch_program => simulate::switch_program;
    offload_ewma_step, pg_finfo_offload_ewma_step => folds::ewma;
    offload_linear_fold_step, pg_finfo_offload_linear_fold_step => folds::linear_fold;
    offload_table_rows, pg_finfo_offload_table_rows => views::tables;
    offload_column_rows, pg_finfo_offload_column_rows => views::columns;
    offload_stat_rows, pg_finfo_offload_stat_rows => views::stats;
}

#[unsafe(no_mangle)]
extern "C-unwind" fn _PG_init() {
    pg::error::boundary(|| offload_dpu::runtime::memory::start(start));
}

fn start() {
    offload_plan::stack::guard_this_thread();
    // Loaded later, the library stays inert, and each of its functions says what to do.
    if !pg::process::is_preloading() {
        // pg_upgrade restores the labels on a server that need not preload anything.
        return pg::label::provide(|_| {});
    }
    pg::label::provide(commands::label_changed);
    settings::define();
    pg::custom_scan::register(scan::begin);
    pg::hooks::install(pg::hooks::Hooks {
        request_memory: || shared::SEGMENT.request(),
        create_memory: || shared::SEGMENT.create(),
        plan: planner::plan,
        leaves_look_ups: planner::is_by_cost,
        catalog_changed: copies::removal::catalog_changed,
        transaction_ended: copies::removal::transaction_ended,
    });
    pg::watch::install(planner::overruns::LEAST, planner::overruns::note);
    workers::register();
}

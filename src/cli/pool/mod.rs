//! `copyset pool`.

mod import;
mod inspect;
pub(super) mod policy;
mod summary;
mod target;

use tonic::Code;

pub use self::target::{Target, find};
use super::{
    Globals, objects,
    output::{self, Api, safe, say},
};
use crate::{
    client,
    proto::{
        ChangeOptions, CreatePoolRequest, DeletePoolRequest, GetStatusRequest, ListLostObjectsRequest,
        ListPoolsRequest, ListPoolsResponse, PoolSpec, ReplanPoolRequest, UpdatePoolRequest, UpdatePoolResponse,
    },
};
use policy::Policy;
pub use summary::print_table;

#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Create a pool
    Create(Edit),
    /// Change a pool's policy. What is not given stays as it is
    Update(Update),
    /// List the pools
    List,
    /// Show a pool's policy, and a Combo pool's plan
    Show(Named),
    /// Delete a pool that has no objects
    Delete(Target),
    /// Move a Combo pool to a fresh plan for the nodes that it has now
    Replan(Target),
    /// Adopt objects where another system put them, then move them into the layout
    Import(import::Args),
    /// List the copysets that take new data
    Copysets(Named),
    /// List the groups of an elastic or partition pool, with each node's role
    Groups(Named),
    /// List the objects that have no complete replica left, or too few shards
    Lost(Named),
}

#[derive(Debug, clap::Args)]
pub struct Named {
    /// The pool's name
    #[arg(default_value = "default")]
    pool: String,
}

#[derive(Debug, clap::Args)]
pub struct Edit {
    #[command(flatten)]
    target: Target,
    /// Only record where the objects are, and start no move for them. A driver sets and clears this on its own pools
    #[arg(long)]
    mirror_only: bool,
    /// Move the objects as the policy demands [default]
    #[arg(long, conflicts_with = "mirror_only")]
    no_mirror_only: bool,
    #[command(flatten)]
    policy: Policy,
}

impl Edit {
    /// Lays the flags that were given over a pool's spec.
    fn apply(&self, old: PoolSpec) -> anyhow::Result<PoolSpec> {
        let mirror_only = self.mirror_only || (old.mirror_only && !self.no_mirror_only);
        self.policy.apply(PoolSpec { mirror_only, ..old })
    }
}

#[derive(Debug, clap::Args)]
pub struct Update {
    #[command(flatten)]
    edit: Edit,
    /// Go on even if that leaves objects with a single replica
    #[arg(long)]
    accept_data_loss: bool,
}

pub fn run(command: Command, globals: &Globals) -> anyhow::Result<()> {
    match command {
        Command::Create(args) => create(args, globals),
        Command::Update(args) => update(args, globals),
        Command::List => list(globals),
        Command::Show(Named { pool }) => show(&pool, globals),
        Command::Delete(args) => delete(args, globals),
        Command::Replan(args) => replan(args, globals),
        Command::Import(args) => import::run(args, globals),
        Command::Copysets(Named { pool }) => inspect::copysets(pool, globals),
        Command::Groups(Named { pool }) => inspect::groups(pool, globals),
        Command::Lost(Named { pool }) => {
            let lost = globals.list(ListLostObjectsRequest { pool, ..Default::default() })?;
            objects::print_listing(lost, "No object is lost.", globals)
        }
    }
}

fn create(edit: Edit, globals: &Globals) -> anyhow::Result<()> {
    let defaults = PoolSpec { name: edit.target.pool.clone(), failure_domain: "zone".into(), ..Default::default() };
    let spec = edit.apply(defaults)?;
    let Target { pool, change } = edit.target;
    let existed = find(globals.call(ListPoolsRequest {})?.pools, &pool).is_ok();
    let spinner = output::spinner("Planning");
    let response = globals.call(CreatePoolRequest { pool: Some(spec), options: change.options() })?;
    drop(spinner);
    change.report(globals, &response, response.impact.as_ref(), || {
        if existed {
            say!("Pool {} already exists with this policy.\n", safe(&pool));
        } else {
            say!("{} pool {}.\n", change.tense("Created", "Would create"), safe(&pool));
        }
        summary::print_details(None, response.pool.as_ref());
        say!();
    })
}

fn update(args: Update, globals: &Globals) -> anyhow::Result<()> {
    const TRIES: usize = 5;
    let Target { pool, change } = &args.edit.target;
    let raced = |outcome: &anyhow::Result<_>| {
        let code = outcome.as_ref().err().and_then(|error| error.downcast_ref()).map(client::Error::code);
        code == Some(Code::Aborted) && change.if_layout_version.is_none()
    };
    let outcome = (1..TRIES).map(|_| try_update(&args, globals)).find(|outcome| !raced(outcome));
    let response = outcome.unwrap_or_else(|| try_update(&args, globals))?;
    change.report(globals, &response, response.impact.as_ref(), || {
        say!("{} pool {}.\n", change.tense("Updated", "Would update"), safe(pool));
        summary::print_details(response.previous.as_ref(), response.pool.as_ref());
        say!();
    })
}

/// The API replaces a whole policy. Naming the version that was read keeps another's change from being undone.
fn try_update(args: &Update, globals: &Globals) -> anyhow::Result<UpdatePoolResponse> {
    let Target { pool, change } = &args.edit.target;
    let status = globals.call(GetStatusRequest {})?;
    let spec = args.edit.apply(find(status.pools, pool)?.spec.unwrap_or_default())?;
    let if_layout_version = change.if_layout_version.unwrap_or(status.layout_version);
    let _spinner = output::spinner("Planning");
    globals.call(UpdatePoolRequest {
        pool: Some(spec),
        options: Some(ChangeOptions { dry_run: change.dry_run, if_layout_version, forecast: true }),
        accept_data_loss: args.accept_data_loss,
    })
}

fn list(globals: &Globals) -> anyhow::Result<()> {
    let response: ListPoolsResponse = globals.call(ListPoolsRequest {})?;
    if globals.json {
        return output::json(&Api(&response));
    }
    print_table(&response.pools);
    Ok(())
}

fn show(name: &str, globals: &Globals) -> anyhow::Result<()> {
    let pool = find(globals.call(ListPoolsRequest {})?.pools, name)?;
    if globals.json {
        return output::json(&Api(&pool));
    }
    print_table(std::slice::from_ref(&pool));
    say!();
    summary::print_details(None, Some(&pool));
    Ok(())
}

fn delete(Target { pool, change }: Target, globals: &Globals) -> anyhow::Result<()> {
    let response = globals.call(DeletePoolRequest { name: pool.clone(), options: change.options() })?;
    change
        .report(globals, &response, None, || say!("{} pool {}.", change.tense("Deleted", "Would delete"), safe(&pool)))
}

fn replan(Target { pool, change }: Target, globals: &Globals) -> anyhow::Result<()> {
    let spinner = output::spinner("Planning");
    let response = globals.call(ReplanPoolRequest { pool: pool.clone(), options: change.options() })?;
    drop(spinner);
    change.report(globals, &response, response.impact.as_ref(), || {
        if response.pool.as_ref().is_none_or(|pool| pool.combo_plan.is_none()) {
            return say!("There is nothing to do: pool {} has no Combo plan.", safe(&pool));
        }
        say!("{} pool {}.\n", change.tense("Replanned", "Would replan"), safe(&pool));
        summary::print_details(response.previous.as_ref(), response.pool.as_ref());
        say!();
    })
}

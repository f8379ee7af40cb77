//! Tests of the whole gateway that need no socket, no worker and no other program to talk to. Each
//! file's name is the promise that it checks. `server/harness/` runs the gateway for them.

mod a_folder_token_opens_only_its_folder;
mod a_handoff_works_once;
mod a_permit_limits_every_job;
mod accepting_lands_what_was_shown;
mod an_editing_job_takes_one_call;
mod an_outage_has_one_refusal;
mod arguments_are_taken_as_models_give_them;
mod mcp_gives_agents_what_they_can_use;
mod old_text_returns_only_to_its_readers;
mod rest_does_as_documented;

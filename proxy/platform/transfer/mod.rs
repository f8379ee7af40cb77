//! Moves data in or out whole: one wiki, or a backup of everything. All of it blocks.

pub mod backup;
pub mod export;
pub mod import;
mod pages;
mod placement;
mod settings;
mod tree;
pub mod upload;

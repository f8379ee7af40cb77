//! Data that comes in or goes out whole: one wiki, or a backup of everything. All of it blocks.

pub mod backup;
pub mod export;
pub mod import;
mod pages;
mod placement;
mod settings;
mod shared;
mod tree;
pub mod upload;

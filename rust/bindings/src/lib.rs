//! `conewton._core`: converts and calls, and decides nothing. `_core.pyi` documents it.

mod batch;
mod buffers;
mod callbacks;
mod compiled;
mod cones;
mod convert;
mod errors;
mod recording;
mod solver;

use conewton_algebra::HugePages;
use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: HugePages = HugePages::ALLOCATOR;

#[pymodule]
fn _core(module: &Bound<'_, PyModule>) -> PyResult<()> {
    module.add("__version__", env!("CARGO_PKG_VERSION"))?;
    module.add("ProjectionError", module.py().get_type::<errors::ProjectionError>())?;
    module.add("SingularError", module.py().get_type::<errors::SingularError>())?;
    module.add("StartError", module.py().get_type::<errors::StartError>())?;
    module.add("TraceError", module.py().get_type::<errors::TraceError>())?;
    module.add_function(wrap_pyfunction!(recording::has_symbols, module)?)?;
    module.add_function(wrap_pyfunction!(compiled::colour_columns, module)?)?;
    module.add_function(wrap_pyfunction!(compiled::read_nl, module)?)?;
    module.add_function(wrap_pyfunction!(solver::losses, module)?)?;
    module.add_class::<batch::Batch>()?;
    module.add_class::<batch::Members>()?;
    module.add_class::<batch::Solutions>()?;
    module.add_class::<callbacks::Native>()?;
    module.add_class::<compiled::Compiled>()?;
    module.add_class::<cones::Cone>()?;
    module.add_class::<cones::Jacobian>()?;
    module.add_class::<recording::Recorder>()?;
    module.add_class::<recording::Recording>()?;
    module.add_class::<solver::Derivative>()?;
    module.add_class::<solver::Diagnosis>()?;
    module.add_class::<solver::Solution>()?;
    module.add_class::<solver::Solver>()
}

// Compiled once per instruction set, with FIELDFIT_SET as its name.
#include "fieldfit/simd/cholesky.hpp"
#include "fieldfit/simd/curves.hpp"
#include "fieldfit/simd/modes.hpp"
#include "fieldfit/simd/products.hpp"
#include "fieldfit/simd/ranks.hpp"
#include "fieldfit/simd/recursion.hpp"
#include "fieldfit/simd/rows.hpp"

#define FIELDFIT_QUOTE_TEXT(text) #text
#define FIELDFIT_QUOTE(macro) FIELDFIT_QUOTE_TEXT(macro)

namespace fieldfit::simd {

extern const Kernels FIELDFIT_SET = {FIELDFIT_QUOTE(FIELDFIT_SET),
                                     correlate,
                                     differences,
                                     look_up_differences,
                                     factor_lanes,
                                     multiply_lanes,
                                     differentiate_lanes,
                                     gather,
                                     scatter,
                                     scatter_cells,
                                     scatter_groups,
                                     substitute,
                                     whiten_lanes,
                                     eliminate,
                                     row_products,
                                     add_products,
                                     add_dots,
                                     dot,
                                     add_columns,
                                     dot_columns,
                                     rank,
                                     recur};

}  // namespace fieldfit::simd

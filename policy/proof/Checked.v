(** Each statement of Promise.v has a proof, and that rests on no axiom. *)

From Steadyd Require Import Promise Convergence Edges Members Example.

Check convergence : Convergence.
Print Assumptions convergence.

Check policies_are_increasing : Policies_are_increasing.
Print Assumptions policies_are_increasing.

Check edges_are_strictly_increasing : Edges_are_strictly_increasing.
Print Assumptions edges_are_strictly_increasing.

Check members_converge : Members_converge.
Print Assumptions members_converge.

Check members_form_no_loop : Members_form_no_loop.
Print Assumptions members_form_no_loop.

Print Assumptions the_run_settles.

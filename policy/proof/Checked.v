(** Each statement of Promise.v has a proof, and that rests on no axiom. *)

From Steadyd Require Import Promise Convergence Edges Members Example.

Check convergence : Promise.Convergence.
Print Assumptions convergence.

Check policies_are_increasing : Promise.Policies_are_increasing.
Print Assumptions policies_are_increasing.

Check edges_are_strictly_increasing : Promise.Edges_are_strictly_increasing.
Print Assumptions edges_are_strictly_increasing.

Check members_converge : Promise.Members_converge.
Print Assumptions members_converge.

Check members_form_no_loop : Promise.Members_form_no_loop.
Print Assumptions members_form_no_loop.

(** They are not vacuous: Example.v applies them to one network and one schedule. *)
Locate the_run_settles.
Print Assumptions the_run_settles.
